/* heap_model.h: run the operations that a stream spells on the process heap, beside a table of what
 * must be live. Several threads may each run a model, and then they trade blocks. */
#ifndef TM_TESTS_HEAP_MODEL_H
#define TM_TESTS_HEAP_MODEL_H

#include "heap/arena/arena.h"
#include "shadow.h"
#include "tmmalloc.h"
#include "tmmalloc/inspect.h"

#include <errno.h>

enum { HEAP_BLOCKS = 256, HEAP_BURST = 4096, HEAP_MAILBOXES = 64 };

struct heap_model {
    struct stream *stream;
    bool shared;   /* other threads use the heap too */
    bool may_fail; /* memory may run out */
    size_t failures;
    struct tm_arena *seized; /* kept busy, as by a stopped thread */
    struct shadow shadows[HEAP_BLOCKS];
};

/* Each exchange both publishes a block and receives one. */
static struct shadow *_Atomic heap_mailboxes[HEAP_MAILBOXES];

static bool heap_model_got(struct heap_model *model, const void *block) {
    REQUIRE(block || (model->may_fail && errno == ENOMEM));
    model->failures += !block;
    return block != NULL;
}

static void heap_model_hold(struct heap_model *model, struct shadow *shadow, void *block,
                            size_t size, size_t alignment) {
    if (!heap_model_got(model, block))
        return;
    *shadow = (struct shadow){.block = block, .size = tm_usable_size(block)};
    REQUIRE((uintptr_t)block % 16 == 0 && (uintptr_t)block % alignment == 0);
    REQUIRE(shadow->size >= size && tm_owns(block));
    shadow_check_apart(shadow, model->shadows, HEAP_BLOCKS);
    shadow_fill(shadow, next_byte(model->stream));
}

static void heap_model_free(struct shadow *shadow) {
    shadow_check(shadow, shadow->block, shadow->size);
    errno = EDOM;
    tm_free(shadow->block);
    REQUIRE(errno == EDOM);
    *shadow = (struct shadow){0};
}

static void heap_model_alloc(struct heap_model *model, struct shadow *shadow, size_t size) {
    unsigned how = next_byte(model->stream) % 8;
    size_t alignment = how == 0 ? (size_t)1 << next_below(model->stream, 21) : 1;
    unsigned char *block = how == 0  ? tm_aligned_alloc(alignment, size)
                           : how < 3 ? tm_calloc(1, size)
                                     : tm_malloc(size);
    if (block && (how == 1 || how == 2))
        shadow_check(&(struct shadow){.size = size}, block, size);
    heap_model_hold(model, shadow, block, size, alignment);
}

static void heap_model_resize(struct heap_model *model, struct shadow *shadow, size_t size) {
    unsigned char *block = tm_realloc(shadow->block, size);
    REQUIRE(block || size > shadow->size);
    shadow_check(shadow, block ? block : shadow->block, size);
    heap_model_hold(model, shadow, block, size, 1);
}

/* Many blocks of one size, of which a few stay. That earns slabs and bins, and leaves them sparse.
 */
static void heap_model_burst(struct heap_model *model, struct shadow *shadow) {
    size_t size = next_size(model->stream, 12), stride = next_size(model->stream, 8) + 2;
    size_t count = tm_min(next_size(model->stream, 12), tm_min(HEAP_BURST, TM_MIB / (size + 1)));
    void *blocks[HEAP_BURST];
    for (size_t i = 0; i < count; i++)
        if (!heap_model_got(model, blocks[i] = tm_malloc(size)))
            count = i;
    for (size_t i = 0; i < count; i++) {
        if (i % stride || shadow == model->shadows + HEAP_BLOCKS) {
            tm_free(blocks[i]);
        } else {
            heap_model_free(shadow);
            heap_model_hold(model, shadow++, blocks[i], size, 1);
        }
    }
}

static void heap_model_trade(struct heap_model *model, struct shadow *shadow) {
    struct shadow *letter = malloc(sizeof *letter);
    *letter = *shadow;
    letter = atomic_exchange_explicit(&heap_mailboxes[next_below(model->stream, HEAP_MAILBOXES)],
                                      letter, memory_order_acq_rel);
    *shadow = letter ? *letter : (struct shadow){0};
    free(letter);
}

static void heap_model_let_go(struct heap_model *model) {
    if (model->seized)
        tm_arena_unlock(model->seized);
    model->seized = NULL;
}

static void heap_model_seize(struct heap_model *model, const void *block) {
    heap_model_let_go(model);
    if (block && !model->shared && tm_arena_try(tm_arena_of(block)))
        model->seized = tm_arena_of(block);
}

static void heap_model_set_option(struct heap_model *model) {
    static const char *const settings[][2] = {
        {"purge_delay", "0"},     {"purge_delay", "1h"},     {"mmap_threshold", "128K"},
        {"mmap_threshold", "1M"}, {"mmap_threshold", "32M"}, {"thread_cache", "0"},
        {"thread_cache", "64K"},  {"thread_cache", "4M"},
    };
    const char *const *setting =
        settings[next_below(model->stream, sizeof settings / sizeof *settings)];
    REQUIRE(tm_option_set(setting[0], setting[1]) == 0);
}

struct heap_total {
    size_t blocks;
    uintptr_t addresses;
};

static bool heap_model_count(void *block, size_t size, bool counted, void *context) {
    (void)size, (void)counted;
    struct heap_total *total = context;
    total->blocks += block != NULL;
    total->addresses += (uintptr_t)block;
    return true;
}

static void heap_model_compare(struct heap_model *model) {
    heap_model_let_go(model);
    REQUIRE(tm_verify(NULL));
    if (model->shared)
        return;
    struct heap_total found = {0}, held = {0};
    REQUIRE(tm_walk(NULL, heap_model_count, &found));
    for (size_t i = 0; i < HEAP_BLOCKS; i++)
        heap_model_count(model->shadows[i].block, 0, false, &held);
    REQUIRE(found.blocks == held.blocks && found.addresses == held.addresses);
}

static void heap_model_step(struct heap_model *model) {
    static const unsigned size_bits[] = {7, 7, 10, 10, 13, 17, 17, 22};
    unsigned operation = next_byte(model->stream);
    struct shadow *shadow = &model->shadows[next_below(model->stream, HEAP_BLOCKS)];
    size_t size = next_size(model->stream, size_bits[next_byte(model->stream) % 8]);
    if (operation == 1) {
        heap_model_compare(model);
    } else if (operation == 2) {
        heap_model_let_go(model);
        tm_trim();
    } else if (operation == 3) {
        heap_model_set_option(model);
    } else if (operation == 4) {
        heap_model_seize(model, shadow->block);
    } else if (operation >= 250) {
        heap_model_burst(model, shadow);
    } else if (operation >= 210 && model->shared) {
        heap_model_trade(model, shadow);
    } else if (operation >= 170) {
        heap_model_resize(model, shadow, operation % 2 ? size + 1 : shadow->size + size + 1);
    } else if (shadow->block) {
        heap_model_free(shadow);
    } else {
        heap_model_alloc(model, shadow, size);
    }
}

/* The caller fills in stream, shared and may_fail. */
static void heap_model_run(struct heap_model *model) {
    while (model->stream->left)
        heap_model_step(model);
    heap_model_compare(model);
    for (size_t i = 0; i < HEAP_BLOCKS; i++)
        heap_model_free(&model->shadows[i]);
    heap_model_compare(model);
}

/* Free what is still in the mailboxes, once the threads have ended. */
static inline void heap_model_clear_mail(void) {
    for (size_t i = 0; i < HEAP_MAILBOXES; i++) {
        struct shadow *letter = atomic_exchange(&heap_mailboxes[i], NULL);
        if (letter)
            heap_model_free(letter);
        free(letter);
    }
}

#endif
