/* pool_model.h: run the operations that a stream spells on a pool, beside a table of what must be
 * live. The pool must verify, agree with the table, and refuse nothing that it has promised. */
#ifndef TM_TESTS_POOL_MODEL_H
#define TM_TESTS_POOL_MODEL_H

#include "shadow.h"
#include "tmmalloc/pool.h"

enum { POOL_BLOCKS = 128, POOL_PIECES = 4, POOL_PIECE_BITS = 18 };

struct pool_model {
    struct stream *stream;
    tm_pool *pool;
    char *memory[POOL_PIECES]; /* each a block of libc's, so that a sanitizer guards its ends */
    size_t pieces;
    struct shadow shadows[POOL_BLOCKS];
};

static tm_pool_stats pool_stats(const tm_pool *pool) {
    tm_pool_stats stats;
    REQUIRE(tm_pool_get_stats(pool, &stats, sizeof stats));
    return stats;
}

static void pool_model_add_piece(struct pool_model *model) {
    if (model->pieces == POOL_PIECES)
        return;
    size_t skew = next_below(model->stream, 32);
    size_t bytes = next_size(model->stream, POOL_PIECE_BITS) * 2;
    char *memory = malloc(skew + bytes + 1);
    bool added = model->pool ? tm_pool_add(model->pool, memory + skew, bytes)
                             : (model->pool = tm_pool_create(memory + skew, bytes)) != NULL;
    REQUIRE(added || bytes < 1024);
    if (added)
        model->memory[model->pieces++] = memory;
    else
        free(memory);
}

static void pool_model_hold(struct pool_model *model, struct shadow *shadow, void *block,
                            size_t size, size_t alignment) {
    if (!block) {
        size_t slack = alignment > 16 ? alignment + 32 : 0, enough = size + slack + 48;
        REQUIRE(pool_stats(model->pool).largest_free < enough + enough / 16);
        return;
    }
    *shadow = (struct shadow){.block = block, .size = tm_pool_usable_size(model->pool, block)};
    REQUIRE((uintptr_t)block % 16 == 0 && (uintptr_t)block % alignment == 0);
    REQUIRE(shadow->size >= size && shadow->size < size + 48);
    shadow_check_apart(shadow, model->shadows, POOL_BLOCKS);
    shadow_fill(shadow, next_byte(model->stream));
}

static void pool_model_free(struct pool_model *model, struct shadow *shadow) {
    shadow_check(shadow, shadow->block, shadow->size);
    tm_pool_free(model->pool, shadow->block);
    *shadow = (struct shadow){0};
}

static void pool_model_resize(struct pool_model *model, struct shadow *shadow, size_t size) {
    unsigned char *block = tm_pool_realloc(model->pool, shadow->block, size);
    REQUIRE(size > shadow->size || block == shadow->block);
    shadow_check(shadow, block ? block : shadow->block, size);
    pool_model_hold(model, shadow, block, size, 1);
}

static void pool_model_compare(const struct pool_model *model) {
    REQUIRE(tm_pool_verify(model->pool));
    size_t blocks = 0, bytes = 0;
    for (size_t i = 0; i < POOL_BLOCKS; i++) {
        blocks += model->shadows[i].block != NULL;
        bytes += model->shadows[i].size;
    }
    tm_pool_stats stats = pool_stats(model->pool);
    REQUIRE(stats.used_blocks == blocks && stats.used_bytes == bytes);
}

static void pool_model_step(struct pool_model *model) {
    unsigned operation = next_byte(model->stream);
    struct shadow *shadow = &model->shadows[next_below(model->stream, POOL_BLOCKS)];
    size_t size = next_size(model->stream, POOL_PIECE_BITS - 2);
    if (operation < 2) {
        pool_model_add_piece(model);
    } else if (operation < 32) {
        pool_model_compare(model);
    } else if (operation < 96) {
        pool_model_resize(model, shadow, size + 1);
    } else if (shadow->block) {
        pool_model_free(model, shadow);
    } else if (operation < 128) {
        size_t alignment = (size_t)1 << next_below(model->stream, 14);
        pool_model_hold(model, shadow, tm_pool_aligned_alloc(model->pool, alignment, size), size,
                        alignment);
    } else {
        pool_model_hold(model, shadow, tm_pool_alloc(model->pool, size), size, 1);
    }
}

static void pool_model_run(struct stream *stream) {
    struct pool_model model = {.stream = stream};
    while (stream->left && !model.pool)
        pool_model_add_piece(&model);
    if (!model.pool)
        return;
    while (stream->left)
        pool_model_step(&model);
    for (size_t i = 0; i < POOL_BLOCKS; i++)
        pool_model_free(&model, &model.shadows[i]);
    pool_model_compare(&model);
    REQUIRE(pool_stats(model.pool).free_blocks == model.pieces);
    while (model.pieces)
        free(model.memory[--model.pieces]);
}

#endif
