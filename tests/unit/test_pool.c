/* test_pool.c: the public pool. */
#include "isolated.h"

#include "../models/pool_model.h"
#include "pool/annotate.h"
#include "pool/tlsf.h"

#define WORD sizeof(size_t)

static _Alignas(4096) char memory[1 << 20];

static tm_pool *fresh_pool(size_t bytes) {
    tm_pool *pool = tm_pool_create(memory, bytes);
    assert_non_null(pool);
    return pool;
}

/* A tag is hidden from a memory checker. */
static size_t size_in_tag(const char *block) {
    tm_annotate_show(block - WORD, WORD);
    return tm_block_size(block);
}

static void a_block_costs_one_word_and_rounding(void **state) {
    (void)state;
    tm_pool *pool = fresh_pool(sizeof memory);
    char *first = tm_pool_alloc(pool, 112 - WORD), *second = tm_pool_alloc(pool, 113 - WORD);
    char *empty = tm_pool_alloc(pool, 0), *last = tm_pool_alloc(pool, 0);
    assert_int_equal(second - first, 112);
    assert_int_equal(empty - second, 128);
    assert_int_equal(last - empty, 4 * WORD);
    assert_int_equal(tm_pool_usable_size(pool, second), 128 - WORD);
    assert_int_equal(tm_pool_usable_size(pool, NULL), 0);
    assert_int_equal(pool_stats(pool).used_bytes, 240 + 4 * WORD);
}

static void a_free_merges_on_both_sides(void **state) {
    (void)state;
    tm_pool *pool = fresh_pool(sizeof memory);
    size_t whole = pool_stats(pool).free_bytes;
    void *blocks[4];
    for (size_t i = 0; i < 4; i++)
        blocks[i] = tm_pool_alloc(pool, 256 - WORD);
    tm_pool_free(pool, blocks[0]);
    tm_pool_free(pool, blocks[2]);
    assert_int_equal(pool_stats(pool).free_blocks, 3);
    tm_pool_free(pool, blocks[1]);
    assert_int_equal(pool_stats(pool).free_blocks, 2);
    assert_int_equal(size_in_tag(blocks[0]), 3 * 256);
    tm_pool_free(pool, blocks[3]);
    assert_int_equal(pool_stats(pool).largest_free, whole);
}

static void a_freed_block_serves_the_same_size_again(void **state) {
    (void)state;
    for (size_t size = 1; size < sizeof memory / 2; size += size / 7 + 1) {
        tm_pool *pool = fresh_pool(sizeof memory);
        void *block = tm_pool_alloc(pool, size);
        assert_non_null(tm_pool_alloc(pool, pool_stats(pool).largest_free));
        tm_pool_free(pool, block);
        assert_ptr_equal(tm_pool_alloc(pool, size), block);
        assert_null(tm_pool_alloc(pool, 0));
    }
}

static void realloc_stays_in_place_while_it_can(void **state) {
    (void)state;
    tm_pool *pool = fresh_pool(sizeof memory);
    char *block = tm_pool_realloc(pool, NULL, 512 - WORD), *next = tm_pool_alloc(pool, 512 - WORD);
    char *fence = tm_pool_alloc(pool, 64 - WORD);
    memcpy(block, "kept", 5);
    assert_null(tm_pool_realloc(pool, next, 0));
    assert_ptr_equal(tm_pool_realloc(pool, block, 1024 - WORD), block);
    assert_int_equal(pool_stats(pool).free_blocks, 1);
    assert_ptr_equal(tm_pool_realloc(pool, block, 64 - WORD), block);
    assert_int_equal(size_in_tag(block + 64), 1024 - 64);
    assert_null(tm_pool_realloc(pool, block, sizeof memory));
    assert_ptr_equal(tm_pool_realloc(pool, block, 1025 - WORD), fence + 64);
    assert_string_equal(fence + 64, "kept");
}

static void impossible_requests_are_refused(void **state) {
    (void)state;
    tm_pool *pool = fresh_pool(sizeof memory);
    void *block = tm_pool_alloc(pool, 1);
    for (size_t large = SIZE_MAX; large > 2 * sizeof memory; large /= 2) {
        for (size_t size = large - 40; size != large + 1; size++) {
            assert_null(tm_pool_alloc(pool, size));
            assert_null(tm_pool_realloc(pool, block, size));
            assert_null(tm_pool_aligned_alloc(pool, large / 2 + 1, size));
        }
    }
    assert_null(tm_pool_aligned_alloc(pool, 0, 1));
    assert_null(tm_pool_aligned_alloc(pool, 48, 1));
    assert_true(tm_pool_verify(pool));
}

static void memory_of_any_size_and_alignment_is_used_or_refused(void **state) {
    (void)state;
    assert_null(tm_pool_create(NULL, 4096));
    assert_null(tm_pool_create(memory, SIZE_MAX));
    for (size_t bytes = 0; bytes < 1200; bytes++) {
        for (size_t skew = 1; skew <= 16; skew++) {
            tm_annotate_show(memory, 2048);
            memset(memory, 'x', 2048);
            tm_pool *pool = tm_pool_create(memory + skew, bytes);
            assert_true(pool || bytes < 1024);
            size_t size = pool ? pool_stats(pool).largest_free : 0;
            if (pool)
                memset(tm_pool_alloc(pool, size), 0, size);
            assert_int_equal(tm_pool_verify(pool), pool != NULL);
            tm_annotate_show(memory, 2048);
            assert_true(memory[skew - 1] == 'x' && memory[skew + bytes] == 'x');
        }
    }
}

static void each_piece_can_be_filled_and_emptied(void **state) {
    (void)state;
    tm_pool *pool = tm_pool_create(memory + 65536, 4096);
    assert_false(tm_pool_add(pool, memory, 65537));
    assert_false(tm_pool_add(pool, memory + 65536 + 4095, 4096));
    assert_false(tm_pool_add(pool, memory, 32));
    assert_false(tm_pool_add(pool, NULL, 4096));
    assert_true(tm_pool_add(pool, memory, 65536));
    assert_true(tm_pool_add(pool, memory + 65536 + 4096, 16384));
    void *blocks[3];
    for (size_t i = 0; i < 3; i++)
        assert_non_null(blocks[i] = tm_pool_alloc(pool, pool_stats(pool).largest_free));
    assert_int_equal(pool_stats(pool).free_blocks, 0);
    for (size_t i = 0; i < 3; i++)
        assert_null(tm_pool_realloc(pool, blocks[i], 65536));
    for (size_t i = 0; i < 3; i++)
        tm_pool_free(pool, blocks[i]);
    assert_int_equal(pool_stats(pool).free_blocks, 3);
    assert_true(tm_pool_verify(pool));
}

static void blocks_may_be_larger_than_4_gib(void) {
    skip_if(WORD < 8 || UNDER_ASAN, "needs 64-bit addresses, and no shadow of them");
    size_t gib = (size_t)1 << 30, bytes = 24 * gib;
    char *vast = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    skip_if(vast == MAP_FAILED, "cannot map 24 GiB of addresses");
    tm_pool *pool = tm_pool_create(vast, bytes);
    char *first = tm_pool_alloc(pool, 5 * gib), *second = tm_pool_alloc(pool, 9 * gib);
    assert_int_equal(second - first, 5 * gib + 16);
    assert_int_equal(tm_pool_usable_size(pool, second), 9 * gib + 8);
    assert_null(tm_pool_alloc(pool, 11 * gib));
    assert_ptr_equal(tm_pool_realloc(pool, second, 17 * gib), second);
    tm_pool_free(pool, first);
    assert_ptr_equal(tm_pool_alloc(pool, 4 * gib + 1), first);
    assert_true(tm_pool_verify(pool));
}

static bool stop_at_second(void *block, size_t size, bool used, void *visited) {
    (void)block, (void)size, (void)used;
    return ++*(int *)visited < 2;
}

static void a_walk_can_stop_and_stats_fit_the_callers_struct(void **state) {
    (void)state;
    tm_pool *pool = fresh_pool(4096);
    for (int i = 0; i < 3; i++)
        assert_non_null(tm_pool_alloc(pool, 64 - WORD));
    int visited = 0;
    assert_false(tm_pool_walk(pool, stop_at_second, &visited));
    assert_int_equal(visited, 2);

    tm_pool_stats stats[2] = {{.used_blocks = 99}, {.used_bytes = 99}};
    assert_true(tm_pool_get_stats(pool, stats, WORD));
    assert_true(stats[0].used_bytes == 3 * (64 - WORD) && stats[0].used_blocks == 99);
    assert_true(tm_pool_get_stats(pool, stats, sizeof stats));
    assert_true(stats[0].used_blocks == 3 && stats[1].used_bytes == 0);
}

/* Blocks 1, 3 and 5 are free, in one list. */
static tm_pool *pool_with_holes(char *blocks[8]) {
    tm_pool *pool = fresh_pool(4096);
    for (size_t i = 0; i < 8; i++)
        blocks[i] = tm_pool_alloc(pool, i < 7 ? 64 - WORD : pool_stats(pool).largest_free);
    for (size_t i = 1; i < 7; i += 2)
        tm_pool_free(pool, blocks[i]);
    tm_annotate_show(memory, 4096);
    return pool;
}

static void assert_each_byte_matters(const tm_pool *pool, void *start, size_t bytes) {
    static const unsigned char flips[] = {0x01, 0x02, 0x10, 0x80, 0xFF};
    for (unsigned char *at = start; bytes--; at++) {
        for (size_t i = 0; i < sizeof flips; i++) {
            *at ^= flips[i];
            assert_false(tm_pool_verify(pool));
            *at ^= flips[i];
        }
    }
    assert_true(tm_pool_verify(pool));
}

static void verify_finds_damage_to_any_tag_link_or_list(void **state) {
    (void)state;
    char *blocks[8];
    tm_pool *pool = pool_with_holes(blocks);
    for (size_t i = 0; i < 8; i++)
        assert_each_byte_matters(pool, blocks[i] - WORD, WORD);
    assert_each_byte_matters(pool, memory + 4096 - WORD, WORD);
    for (size_t i = 1; i < 7; i += 2) {
        assert_each_byte_matters(pool, blocks[i], 2 * WORD);
        assert_each_byte_matters(pool, blocks[i + 1] - 2 * WORD, WORD);
    }
    struct tm_tlsf *tlsf = (struct tm_tlsf *)pool;
    assert_each_byte_matters(pool, pool, (size_t)((char *)tlsf->rows - (char *)pool));
    for (struct tm_tlsf_row *row = tlsf->rows; row < tlsf->rows + tlsf->row_count; row++) {
        assert_each_byte_matters(pool, &row->filled, sizeof row->filled);
        assert_each_byte_matters(pool, (void *)row->heads, sizeof row->heads);
    }
}

static void a_smashed_tag_ends_a_walk(void **state) {
    (void)state;
    char *blocks[8];
    tm_pool *pool = pool_with_holes(blocks);
    memset(blocks[2], 0, 64);
    tm_pool_stats stats;
    assert_false(tm_pool_get_stats(pool, &stats, sizeof stats));
    assert_int_equal(stats.used_blocks, 2);
}

static void free_into_pool(void *block) { tm_pool_free((tm_pool *)memory, block); }

static void misuse_stops_the_program(void **state) {
    (void)state;
    char *blocks[8];
    pool_with_holes(blocks);
    assert_aborts(free_into_pool, blocks[1], "double free");
    assert_aborts(free_into_pool, blocks[2] + 1, "invalid pointer");
    assert_aborts(free_into_pool, memory + 8192, "invalid pointer");
    free_into_pool(blocks[2]);
    assert_aborts(free_into_pool, blocks[2], "double free");

    pool_with_holes(blocks);
    memset(blocks[3], 0, WORD);
    assert_aborts(free_into_pool, blocks[4], "write after free");
    memset(blocks[6], 0, 64);
    assert_aborts(free_into_pool, blocks[6], "smashed boundary tag");
    memset(memory + 4096 - WORD, 0, WORD);
    assert_aborts(free_into_pool, blocks[7], "smashed boundary tag");
}

static void random_operations_agree_with_the_model(void) {
    for (uint64_t seed = 1; seed <= SCALED(400); seed++) {
        struct stream stream = seeded_stream(seed, 20000);
        pool_model_run(&stream);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_block_costs_one_word_and_rounding),
        cmocka_unit_test(a_free_merges_on_both_sides),
        cmocka_unit_test(a_freed_block_serves_the_same_size_again),
        cmocka_unit_test(realloc_stays_in_place_while_it_can),
        cmocka_unit_test(impossible_requests_are_refused),
        cmocka_unit_test(memory_of_any_size_and_alignment_is_used_or_refused),
        cmocka_unit_test(each_piece_can_be_filled_and_emptied),
        ISOLATED(blocks_may_be_larger_than_4_gib),
        cmocka_unit_test(a_walk_can_stop_and_stats_fit_the_callers_struct),
        cmocka_unit_test(verify_finds_damage_to_any_tag_link_or_list),
        cmocka_unit_test(a_smashed_tag_ends_a_walk),
        cmocka_unit_test(misuse_stops_the_program),
        ISOLATED(random_operations_agree_with_the_model),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
