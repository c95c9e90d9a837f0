/* test_walk.c: the walk sees exactly the live blocks, and the check sees damage without a crash. */
#include "unit.h"

#include "heap/alloc.h"
#include "heap/arena/arena.h"
#include "heap/arena/slab.h"
#include "pool/annotate.h"
#include "tmmalloc.h"
#include "tmmalloc/inspect.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

enum { BLOCKS = 4000 };
static char *blocks[BLOCKS];

static size_t size_at(size_t i) {
    return i == 1 ? 40 << 20 : i % 50 == 0 ? 1000 + i * 40 : 16 + i % 7 * 40;
}

static int allocate_all(void **state) {
    (void)state;
    for (size_t i = 0; i < BLOCKS; i++)
        blocks[i] = tm_malloc(size_at(i));
    for (size_t i = 0; i < BLOCKS; i += 3) {
        tm_free(blocks[i]);
        blocks[i] = NULL;
    }
    return 0;
}

static int free_all(void **state) {
    (void)state;
    for (size_t i = 0; i < BLOCKS; i++) {
        tm_free(blocks[i]);
        blocks[i] = NULL;
    }
    return !tm_verify(NULL);
}

static bool tick_off(void *block, size_t size, bool counted, void *seen) {
    size_t i = 0;
    while (i < BLOCKS && blocks[i] != block)
        i++;
    assert_true(i < BLOCKS && !counted);
    assert_int_equal(size, tm_usable_size(block));
    ((unsigned char *)seen)[i]++;
    return true;
}

static bool count(void *block, size_t size, bool counted, void *counts) {
    (void)block, (void)size;
    ((size_t *)counts)[counted]++;
    return true;
}

static void each_live_block_is_visited_once(void **state) {
    (void)state;
    unsigned char seen[BLOCKS] = {0};
    assert_true(tm_walk(NULL, tick_off, seen));
    for (size_t i = 0; i < BLOCKS; i++)
        assert_int_equal(seen[i], blocks[i] != NULL);
}

static void counted_blocks_are_live_while_their_header_is_set(void **state) {
    (void)state;
    uint64_t *objects[300];
    for (size_t i = 0; i < COUNT_OF(objects); i++) {
        objects[i] = tm_alloc(&tm_process_heap, i % 10 ? 24 : 5000, 8, TM_COUNTED, false);
        *objects[i] = 1;
    }
    for (size_t i = 0; i < 100; i++)
        tm_release(objects[i]);
    size_t counts[2] = {0};
    assert_true(tm_walk(NULL, count, counts) && tm_verify(NULL));
    assert_int_equal(counts[true], 200);
    for (size_t i = 100; i < COUNT_OF(objects); i++)
        tm_release(objects[i]);
}

static bool free_and_allocate(void *block, size_t size, bool counted, void *unused) {
    (void)size, (void)counted, (void)unused;
    tm_free(tm_malloc(100000));
    tm_free(block);
    return true;
}

static void a_visitor_may_allocate_and_free(void **state) {
    (void)state;
    assert_true(tm_walk(NULL, free_and_allocate, NULL));
    memset((void *)blocks, 0, sizeof blocks);
    size_t counts[2] = {0};
    assert_true(tm_walk(NULL, count, counts));
    assert_int_equal(counts[false], 0);
}

static bool walk_again_and_stop(void *block, size_t size, bool counted, void *error) {
    (void)block, (void)size, (void)counted;
    size_t counts[2] = {0};
    *(int *)error = tm_walk(NULL, count, counts) ? 0 : errno;
    return false;
}

static void an_unfinished_walk_says_why(void **state) {
    (void)state;
    int inner = 0;
    assert_false(tm_walk(NULL, walk_again_and_stop, &inner));
    assert_int_equal(errno, ECANCELED);
    assert_int_equal(inner, EBUSY);
}

static void *churn(void *stop) {
    void *held[64] = {0};
    for (size_t i = 0; !atomic_load((atomic_bool *)stop); i++) {
        tm_free(held[i % 64]);
        held[i % 64] = tm_malloc(i * 7919 % 100000);
    }
    for (size_t i = 0; i < 64; i++)
        tm_free(held[i]);
    return NULL;
}

static void the_heap_is_sound_while_another_thread_runs(void **state) {
    (void)state;
    atomic_bool stop = false;
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, churn, &stop), 0);
    for (int round = 0; round < 100; round++) {
        size_t counts[2] = {0};
        assert_true(tm_verify(NULL));
        assert_true(tm_walk(NULL, count, counts) ? counts[0] >= BLOCKS * 2 / 3 : errno == EBUSY);
    }
    atomic_store(&stop, true);
    pthread_join(thread, NULL);
}

__attribute__((no_sanitize("address", "undefined"))) static void flip(void *at, unsigned bits) {
    *(volatile unsigned char *)at ^= (unsigned char)bits;
}

static void assert_flip_is_seen(void *at, const char *message) {
    flip(at, 0x40);
    int saved = capture_begin();
    bool sound = tm_verify(NULL);
    const char *said = capture_end(saved);
    flip(at, 0x40);
    assert_false(sound);
    assert_contains(said, message);
}

__attribute__((no_sanitize("address"))) static void each_kind_of_damage_is_named(void **state) {
    (void)state;
    char *large = blocks[3950], *slot = blocks[3998];
    struct tm_segment *segment = tm_segment_of(large);
    assert_true(tm_kind_is_slab(tm_entry_kind(tm_map_entry(slot))));
    assert_flip_is_seen(large - 2, "boundary tag");
    assert_flip_is_seen(blocks[1] - 1, "huge block");
    assert_flip_is_seen(&tm_slab_of(slot, TM_KIND_SLAB)->slot_size, "slab's header");
    assert_flip_is_seen(tm_slab_word(tm_slab_of(slot, TM_KIND_SLAB), 0), "slab's bitmap");
    assert_flip_is_seen(&segment->words[0].clean, "page bitmaps");
    assert_flip_is_seen(&tm_segment_arena(segment)->used, "counters");
    assert_flip_is_seen(&tm_segment_arena(segment)->tlsf.free_bytes, "free list");
    assert_flip_is_seen(&tm_segment_arena(segment)->sparse_bytes, "lists of slabs");
    tm_free(slot);
    blocks[3998] = NULL;
    assert_flip_is_seen(slot, "a free block has been written to");
}

/* Every byte of the pointers that the check follows, from low bits to wild addresses. */
__attribute__((no_sanitize("address"))) static void damaged_links_cause_no_crash(void **state) {
    (void)state;
    struct tm_segment *segment = tm_segment_of(blocks[3950]);
    struct tm_arena *arena = tm_segment_arena(segment);
    void *words[] = {&segment->link.next,
                     &segment->link.previous,
                     &segment->pages,
                     &segment->bytes,
                     &segment->run.first,
                     &segment->run.sentinel,
                     &arena->pages.segments,
                     &arena->pages.huge,
                     &arena->pages.retained,
                     &arena->tlsf.rows,
                     &arena->partial[TM_FIRST_SMALL]};
    for (size_t i = 0; i < COUNT_OF(words); i++)
        for (size_t byte = 0; byte < sizeof(void *); byte++)
            assert_flip_is_seen((char *)words[i] + byte, "the heap is damaged");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, allocate_all, free_all)

int main(void) {
    const struct CMUnitTest tests[] = {
        TEST(each_kind_of_damage_is_named),
        TEST(damaged_links_cause_no_crash),
        TEST(each_live_block_is_visited_once),
        TEST(counted_blocks_are_live_while_their_header_is_set),
        TEST(a_visitor_may_allocate_and_free),
        TEST(an_unfinished_walk_says_why),
        TEST(the_heap_is_sound_while_another_thread_runs),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
