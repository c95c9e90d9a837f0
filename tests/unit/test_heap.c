/* test_heap.c: slabs, pool blocks and huge blocks in the process heap, and the heap's model. */
#include "heap_tools.h"

#include "../models/heap_model.h"
#include "heap/arena/slab.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/pool.h"

static unsigned kind_of(const void *block) { return tm_entry_kind(tm_map_entry(block)); }

static void a_class_earns_its_slab(void) {
    struct crowd crowd = gather(96 - TM_REDZONE, 1000);
    assert_int_equal(kind_of(crowd.blocks[0]), TM_KIND_POOL);
    assert_int_equal(kind_of(crowd.blocks[999]), tm_small_class(96));
    assert_int_equal(tm_usable_size(crowd.blocks[999]), crowd.size);
    void *last = crowd.blocks[999];
    dismiss(crowd);
    tm_trim();
    assert_int_equal(kind_of(last), TM_KIND_POOL);
}

static void a_sparse_slab_dissolves_around_its_survivors(void) {
    for (size_t size = 16; size <= TM_SMALL_MAX - TM_REDZONE; size += 16) {
        struct crowd crowd = gather(size, 256 * KIB / size);
        size_t stride = 16 * KIB / size + 3, dissolved = 0, survivors = 0;
        thin_out(crowd, stride);
        tm_trim();
        for (size_t i = 0; i < crowd.count; i += stride, survivors++) {
            char *block = crowd.blocks[i];
            dissolved += kind_of(block) == TM_KIND_POOL;
            assert_true(block[0] == 'x' && block[size - 1] == 'x');
            assert_in_range(tm_usable_size(block), size, size + size / 8 + 48);
            memset(block, 0xFF, tm_usable_size(block));
        }
        assert_in_range(dissolved, survivors / 2, survivors);
        assert_true(tm_verify(NULL));
        dismiss(crowd);
    }
}

static void another_size_reuses_what_sparse_slabs_held(void) {
    set_option("purge_delay", "never");
    struct crowd small = gather(64, 16 * MIB / 64);
    thin_out(small, 100);
    size_t before = committed();
    gather(2000, 8 * MIB / 2000);
    assert_in_range(committed(), before, before + MIB);
    assert_true(tm_verify(NULL));
}

static void freed_aligned_blocks_do_not_pile_up(void) {
    for (size_t alignment = 2 * KIB; alignment <= 256 * KIB; alignment *= 2)
        for (size_t turn = 0; turn < 10000; turn++)
            tm_free(tm_aligned_alloc(alignment, turn % 1000));
    assert_in_range(tm_read(&tm_process_heap.account.peak_committed), 0, 2 * MIB);
}

static void calloc_leaves_fresh_pages_untouched(void) {
    for (size_t size = MIB; size <= 64 * MIB; size *= 8) {
        char *block = tm_calloc(size, 1);
        assert_in_range(resident_pages(block, size), 0, 4);
    }
}

static void calloc_zeroes_what_was_used_before(void) {
    set_option("mmap_threshold", "2M");
    static char zeros[4 * MIB];
    for (size_t size = 1; size <= sizeof zeros; size += size / 3 + 1) {
        struct crowd crowd = gather(size / 4, 12);
        thin_out(crowd, 2);
        if (size % 2)
            tm_trim(); /* leaves purged and written pages in turn */
        dismiss(crowd);
        char *block = tm_calloc(1, size);
        assert_int_equal(memcmp(block, zeros, size), 0);
        tm_free(memset(block, 'x', size));
    }
}

static void a_block_grows_and_shrinks_in_place(void) {
    tm_free(tm_malloc(512 * KIB)); /* or it would be exposed, and shrink by moving */
    char *block = tm_malloc(200 * KIB);
    assert_ptr_equal(tm_realloc(block, 400 * KIB), block);
    assert_ptr_equal(tm_realloc(block, 100 * KIB), block);
    assert_int_equal(tm_usable_size(block), 100 * KIB + 16 - sizeof(size_t));
}

static void a_huge_block_grows_without_a_copy(void) {
    char *block = tm_malloc(32 * MIB);
    block[0] = block[32 * MIB - 1] = 'x';
    block = tm_realloc(block, 256 * MIB);
    assert_true(block[0] == 'x' && block[32 * MIB - 1] == 'x');
    assert_int_equal(resident_pages(block, 256 * MIB), 2);
    assert_ptr_equal(tm_realloc(block, MIB), block);
    tm_trim();
    assert_in_range(mapped(), MIB, 3 * MIB);
}

static void a_failed_request_leaves_the_peaks_alone(void) {
    skip_if(sizeof(size_t) < 8, "the largest request may well succeed");
    void *block = tm_malloc(32 * MIB);
    assert_null(tm_realloc(block, PTRDIFF_MAX - 64 * MIB));
    assert_null(tm_malloc(PTRDIFF_MAX - 64 * MIB));
    assert_in_range(tm_read(&tm_process_heap.account.peak_committed), 32 * MIB, 36 * MIB);
    assert_in_range(tm_read(&tm_process_heap.account.peak_mapped), 32 * MIB, 36 * MIB);
}

static void a_busy_arena_gets_its_blocks_later(void) {
    struct crowd crowd = gather(100 * KIB, 5);
    struct tm_arena *arena = tm_arena_of(crowd.blocks[0]);
    assert_true(tm_arena_try(arena));
    dismiss(crowd);
    assert_int_equal(tm_handoff_count(&arena->pending), 5);
    assert_ptr_not_equal(tm_arena_of(tm_malloc(100 * KIB)), arena);
    tm_arena_unlock(arena);
    ordinary_calls(2000);
    assert_int_equal(tm_handoff_count(&arena->pending), 0);
    assert_in_range(tm_read(&arena->used), 0, 16 * KIB);
}

static size_t run_models(uint64_t seeds, bool may_fail) {
    size_t failures = 0;
    for (uint64_t seed = 1; seed <= seeds; seed++) {
        struct stream stream = seeded_stream(seed, UNDER_TSAN ? 20000 : 60000);
        struct heap_model model = {.stream = &stream, .may_fail = may_fail};
        heap_model_run(&model);
        failures += model.failures;
    }
    return failures;
}

static void random_operations_agree_with_the_model(void) {
    run_models(SCALED(5) + 1, false);
    tm_trim();
    assert_in_range(committed(), 0, MIB);
}

static void random_operations_agree_in_a_reserve_that_overflows(void) {
    assert_int_equal(tm_reserve(6 * MIB), 0);
    run_models(SCALED(3) + 1, false);
    assert_true(tm_read(&tm_process_heap.account.overflows) > 0);
}

static void random_operations_agree_in_a_reserve_that_runs_out(void) {
    set_option("reserve_grow", "off");
    assert_int_equal(tm_reserve(6 * MIB), 0);
    assert_true(run_models(SCALED(8) + 1, true) > 0);
}

static void random_operations_agree_under_a_limit(void) {
    set_option("limit", "4M");
    assert_true(run_models(SCALED(2) + 1, true) > 0);
    assert_in_range(tm_read(&tm_process_heap.account.peak_committed), 3 * MIB, 4 * MIB);
}

static void *run_shared_model(void *seed) {
    struct stream stream = seeded_stream((uintptr_t)seed, SCALED(20000) + 4000);
    heap_model_run(&(struct heap_model){.stream = &stream, .shared = true});
    return NULL;
}

static void random_operations_agree_in_threads(void) {
    pthread_t threads[6];
    for (uintptr_t round = 0; round <= SCALED(1); round++) {
        for (size_t i = 0; i < COUNT_OF(threads); i++)
            threads[i] = start_thread(run_shared_model, (void *)(round * 100 + i));
        for (size_t i = 0; i < COUNT_OF(threads); i++)
            join_thread(threads[i]);
    }
    heap_model_clear_mail();
    heap_model_compare(&(struct heap_model){0}); /* nothing is live */
}

static void random_operations_agree_in_threads_on_a_reserve(void) {
    assert_int_equal(tm_reserve(64 * MIB), 0);
    random_operations_agree_in_threads();
}

#ifdef TM_ASAN
static volatile char *victim;
static void write_to_victim(void) { *victim = 1; }

static void assert_writing_is_caught(char *at) {
    victim = at;
    int saved = capture_begin(), status = status_of_child(write_to_victim);
    assert_contains(capture_end(saved), "AddressSanitizer: use-after-poison");
    assert_int_not_equal(status, 0);
}

static void asan_catches_misuse_of_the_pool(void) {
    static char memory[4096];
    tm_pool *pool = tm_pool_create(memory, sizeof memory);
    char *block = memset(tm_pool_alloc(pool, 56), 'x', 56);
    assert_non_null(tm_pool_alloc(pool, 56));
    assert_writing_is_caught(block + 56);
    tm_pool_free(pool, block);
    assert_writing_is_caught(block);
}

static void asan_catches_misuse_of_the_heap(void) {
    static const size_t sizes[] = {48, 2001, 200 * KIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        struct crowd crowd = gather(sizes[i], i ? 2 : 1000);
        char *block = crowd.blocks[crowd.count - 2];
        assert_writing_is_caught(block + sizes[i]);
        tm_free(block);
        assert_writing_is_caught(block);
    }
}
#endif

static void a_huge_block_that_moves_stays_in_its_heap(void) {
    tm_heap *heap = tm_heap_create();
    assert_non_null(tm_realloc(tm_heap_alloc(heap, 40 * MIB), 100));
    assert_int_equal(stats_of(heap).huge_blocks, 0);
    assert_int_equal(stats_of(heap).live_blocks, 1);
}

static void a_slab_that_could_not_be_dissolved_is_tried_again(void) {
    struct crowd crowd = gather(64, 2000);
    char *start = tm_align_down(crowd.blocks[1500], TM_GRANULE);
    size_t size = tm_class_sizes[tm_entry_kind(tm_map_entry(start))];
    for (size_t i = 0; i < crowd.count; i++)
        if ((size_t)((char *)crowd.blocks[i] - (start + 4 * size)) > size)
            tm_free(crowd.blocks[i]);
    tm_trim(); /* slots 4 and 5 are left, with no room for a tag between them */
    assert_true(tm_kind_is_slab(tm_entry_kind(tm_map_entry(start))));
    tm_free(start + 4 * size);
    tm_trim();
    assert_int_equal(tm_entry_kind(tm_map_entry(start + 5 * size)), TM_KIND_POOL);
}

static void a_heap_in_a_block_leaves_that_blocks_first_granule(void) {
    char *block = tm_aligned_alloc(TM_GRANULE, 256 * KIB);
    tm_heap *heap = tm_heap_create_in(block, 256 * KIB);
    while (tm_heap_alloc(heap, 1000))
        continue;
    assert_true(tm_usable_size(block) >= 256 * KIB);
    assert_int_equal(tm_entry_kind(tm_map_entry(block)), TM_KIND_POOL);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_class_earns_its_slab),
        ISOLATED(a_sparse_slab_dissolves_around_its_survivors),
        ISOLATED(another_size_reuses_what_sparse_slabs_held),
        ISOLATED(freed_aligned_blocks_do_not_pile_up),
        ISOLATED(calloc_leaves_fresh_pages_untouched),
        ISOLATED(calloc_zeroes_what_was_used_before),
        ISOLATED(a_block_grows_and_shrinks_in_place),
        ISOLATED(a_huge_block_grows_without_a_copy),
        ISOLATED(a_failed_request_leaves_the_peaks_alone),
        ISOLATED(a_busy_arena_gets_its_blocks_later),
        ISOLATED(random_operations_agree_with_the_model),
        ISOLATED(random_operations_agree_in_a_reserve_that_overflows),
        ISOLATED(random_operations_agree_in_a_reserve_that_runs_out),
        ISOLATED(random_operations_agree_under_a_limit),
        ISOLATED(random_operations_agree_in_threads),
        ISOLATED(random_operations_agree_in_threads_on_a_reserve),
#ifdef TM_ASAN
        ISOLATED(asan_catches_misuse_of_the_pool),
        ISOLATED(asan_catches_misuse_of_the_heap),
#endif
        ISOLATED(a_huge_block_that_moves_stays_in_its_heap),
        ISOLATED(a_slab_that_could_not_be_dissolved_is_tried_again),
        ISOLATED(a_heap_in_a_block_leaves_that_blocks_first_granule),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
