/* Separate heaps, against a model of their live blocks. */
#include "lifetime.h"
#include "lifetime/separate.h"
#include "tmmalloc/inspect.h"

enum { SLOTS = 200 };

static _Alignas(64) char memory[8 << 20];

static void run_model(tm_heap *heap, uint64_t seed, size_t size_bits, bool may_fail) {
    struct filled slots[SLOTS] = {{0}};
    size_t live = 0, failures = 0;
    for (int turn = 0; turn < 4000; turn++) {
        struct filled *slot = &slots[random_below(&seed, SLOTS)];
        size_t size = 1 + random_size(&seed, turn % 50 ? 13 : size_bits), alignment = 16;
        assert_true(is_intact(*slot));
        size_t choice = random_below(&seed, 3);
        void *block;
        errno = 0;
        if (slot->bytes && choice) {
            tm_free(slot->bytes);
            *slot = (struct filled){0};
            live--;
            continue;
        }
        if (slot->bytes) {
            block = tm_realloc(slot->bytes, size);
            assert_true(!block ||
                        is_intact((struct filled){block, tm_min(size, slot->size), slot->value}));
        } else if (choice == 0) {
            block = tm_heap_alloc(heap, size);
        } else if (choice == 1) {
            block = tm_heap_calloc(heap, size, 1);
            assert_true(!block || is_intact((struct filled){block, size, 0}));
        } else {
            alignment = (size_t)1 << random_below(&seed, 14);
            block = tm_heap_aligned_alloc(heap, alignment, size);
        }
        if (block) {
            live += !slot->bytes;
            *slot = fill(block, size, alignment, &seed);
        } else {
            assert_int_equal(errno, ENOMEM);
            failures++;
        }
        if (turn % 100 == 0) {
            assert_true(tm_verify(heap));
            assert_int_equal(stats_of(heap).live_blocks, live);
        }
    }
    assert_int_equal(failures > 0, may_fail);
}

static void model_agrees_and_destroying_returns_everything(void **state) {
    (void)state;
    tm_heap *heap = tm_heap_create();
    tm_stats before = stats_of(NULL);
    run_model(heap, 1, 24, false);
    assert_int_equal(stats_of(NULL).live_blocks, before.live_blocks);
    assert_true(stats_of(NULL).mapped_bytes > before.mapped_bytes);
    tm_heap_destroy(heap);
    assert_int_equal(stats_of(NULL).mapped_bytes, before.mapped_bytes);
    assert_true(stats_of(NULL).committed_bytes <= before.committed_bytes);
}

static void model_agrees_under_a_cap(void **state) {
    (void)state;
    tm_heap *heap = tm_heap_create();
    tm_heap_set_limit(heap, TM_MIB);
    run_model(heap, 2, 24, true);
    assert_in_range(stats_of(heap).peak_bytes, TM_MIB / 2, TM_MIB);
    tm_heap_destroy(heap);
}

static void model_agrees_in_the_callers_memory(void **state) {
    (void)state;
    tm_heap *heap = tm_heap_create_in(memory + 1, 2 * TM_MIB);
    run_model(heap, 3, 24, true);
    tm_heap_destroy(heap);
    assert_false(tm_owns(memory + TM_MIB));
    memset(memory, 0xAB, sizeof memory); /* it is the caller's again */
}

static void a_heap_may_live_in_a_block_of_another(void **state) {
    (void)state;
    tm_heap *outer = tm_heap_create();
    for (int huge = 0; huge < 2; huge++) {
        size_t bytes = huge ? 64 * TM_MIB : 512 * TM_KIB;
        void *block = tm_heap_alloc(outer, bytes);
        tm_heap *inner = tm_heap_create_in(block, bytes);
        run_model(inner, 4, 12, false);
        assert_true(tm_verify(outer));
        tm_heap_destroy(inner);
        tm_free(block);
        assert_true(tm_verify(outer));
    }
    tm_heap_destroy(outer);
}

/* Allocate until heap is full, then free it all. Returns the bytes that it held. */
static size_t fill_and_empty(tm_heap *heap, size_t size) {
    void **last = NULL, **block;
    size_t bytes = 0;
    for (; (block = tm_heap_alloc(heap, size)); last = block, bytes += size)
        *block = last;
    assert_int_equal(errno, ENOMEM);
    for (; last; last = block) {
        block = *last;
        tm_free(last);
    }
    return bytes;
}

static void a_full_heap_serves_any_size_once_it_is_emptied(void **state) {
    (void)state;
    tm_heap *heaps[] = {tm_heap_create(), tm_heap_create_in(memory, sizeof memory)};
    tm_heap_set_limit(heaps[0], sizeof memory);
    for (size_t i = 0; i < COUNT_OF(heaps); i++) {
        assert_in_range(fill_and_empty(heaps[i], 1000), sizeof memory * 9 / 10, sizeof memory);
        assert_int_equal(fill_and_empty(heaps[i], 6 * TM_MIB), 6 * TM_MIB);
        assert_in_range(fill_and_empty(heaps[i], 1000), sizeof memory * 9 / 10, sizeof memory);
        tm_heap_destroy(heaps[i]);
    }
}

static void supplied_memory_needs_no_system_call(void **state) {
    (void)state;
    size_t least = 4 * tm_max(16 * TM_KIB, tm_os.page_size);
    for (size_t offset = 0; offset < least; offset += 5001) {
        tm_heap *heap = tm_heap_create_in(memory + offset, least);
        assert_non_null(heap);
        size_t calls = stats_of(NULL).system_calls;
        char *block = tm_heap_alloc(heap, 100);
        assert_true(block >= memory + offset && block + 100 <= memory + offset + least);
        assert_true(fill_and_empty(heap, 100) > 16 * TM_KIB);
        tm_heap_destroy(heap);
        assert_int_equal(stats_of(NULL).system_calls, calls);
    }
}

static void whatever_memory_is_accepted_can_be_allocated_from(void **state) {
    (void)state;
    for (size_t bytes = 0; bytes < 256 * TM_KIB; bytes += 4000) {
        tm_heap *heap = tm_heap_create_in(memory, bytes);
        if (heap)
            assert_non_null(tm_heap_alloc(heap, 1));
        else
            assert_int_equal(errno, EINVAL);
        tm_heap_destroy(heap);
    }
}

static void destroy_twice(void *heap) {
    tm_heap_destroy(heap);
    tm_heap_destroy(heap);
}

static void bad_arguments_are_refused(void **state) {
    (void)state;
    assert_fails(tm_heap_create_in(NULL, TM_MIB), EINVAL);
    assert_fails(tm_heap_create_in(memory, SIZE_MAX), EINVAL);
    assert_fails(tm_heap_create_in(memory, 4096), EINVAL);
    tm_heap *heap = tm_heap_create();
    assert_fails(tm_heap_alloc(heap, SIZE_MAX), ENOMEM);
    assert_fails(tm_heap_calloc(heap, SIZE_MAX / 2 + 1, 2), ENOMEM);
    assert_fails(tm_heap_aligned_alloc(heap, 48, 1), EINVAL);
    tm_heap_set_limit(heap, 0);
    assert_fails(tm_heap_alloc(heap, 1), ENOMEM);
    tm_heap_set_limit(heap, SIZE_MAX);
    assert_non_null(tm_heap_alloc(heap, 1));
    assert_aborts(destroy_twice, heap, "destroyed twice");
    tm_heap_destroy(heap);
}

static void *allocate_one(void *unused) { return (void)unused, tm_malloc(24); }

static void a_route_takes_this_threads_allocations_only(void **state) {
    (void)state;
    for (int i = 0; i < 1000; i++) /* so that the cache would have one */
        tm_free(tm_malloc(24));
    tm_heap *first = tm_heap_create(), *second = tm_heap_create();
    void *earlier = tm_malloc(24), *other;
    assert_null(tm_heap_route(first));
    void *routed = tm_malloc(24);
    assert_non_null(tm_calloc(2, 24));
    assert_non_null(tm_aligned_alloc(256, 24));
    earlier = tm_realloc(earlier, 5000);
    pthread_join(start_thread(allocate_one, NULL), &other);
    assert_ptr_equal(tm_heap_route(second), first);
    assert_non_null(tm_realloc(routed, 100000));
    assert_non_null(tm_realloc(NULL, 24));
    assert_int_equal(stats_of(first).live_blocks, 3);
    assert_int_equal(stats_of(second).live_blocks, 1);
    tm_heap_destroy(first);
    tm_heap_destroy(second);
    assert_null(tm_heap_route(NULL));
    tm_free(earlier);
    tm_free(other);
}

static void trimming_gives_free_pages_back(void **state) {
    (void)state;
    tm_heap *heap = tm_heap_create();
    tm_heap_set_limit(heap, 8 * TM_MIB);
    fill_and_empty(heap, 4000);
    size_t before = stats_of(heap).committed_bytes, given = tm_heap_trim(heap);
    assert_int_equal(stats_of(heap).committed_bytes, before - given);
    assert_true(before - given < 256 * TM_KIB);
    tm_heap_destroy(heap);
}

static void *_Atomic exchanged[64];

static void *swap_blocks(void *heap) {
    uint64_t seed = (uintptr_t)&seed;
    for (int turn = 0; turn < 10000; turn++) {
        size_t size = random_size(&seed, 12);
        void *block = memset(tm_heap_alloc(heap, size), 1, size);
        tm_free(atomic_exchange(&exchanged[random_below(&seed, COUNT_OF(exchanged))], block));
        if (turn % 500 == 0) {
            tm_heap *own = tm_heap_create();
            memset(tm_heap_alloc(own, size), 1, size);
            tm_heap_destroy(own);
        }
    }
    return NULL;
}

static void threads_free_each_others_blocks(void **state) {
    (void)state;
    tm_heap *heap = tm_heap_create();
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(swap_blocks, heap);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    tm_heap_trim(heap);
    assert_int_equal(stats_of(heap).live_blocks, COUNT_OF(exchanged));
    assert_true(tm_verify(heap));
    assert_ptr_equal(tm_separate_next(NULL), heap);
    assert_null(tm_separate_next(heap));
    tm_heap_destroy(heap);
    assert_null(tm_separate_next(NULL));
}

static void heaps_that_come_and_go_leave_nothing(void **state) {
    (void)state;
    size_t before = stats_of(NULL).committed_bytes;
    for (int i = 0; i < 10000; i++)
        tm_heap_destroy(tm_heap_create());
    assert_true(stats_of(NULL).committed_bytes <= before);
}

static void *create_and_destroy(void *finished) {
    while (!atomic_load((atomic_bool *)finished))
        tm_heap_destroy(tm_heap_create());
    return NULL;
}

static bool reuses_descriptors(void *unused) {
    (void)unused;
    tm_heap *first = tm_heap_create();
    for (int i = 0; i < 100; i++) {
        tm_heap_destroy(first);
        tm_heap *next = tm_heap_create();
        if (next == first)
            return true;
        first = next;
    }
    return false;
}

/* Some of these forks catch the other thread taking a descriptor. */
static void a_child_reuses_descriptors_too(void **state) {
    (void)state;
    atomic_bool finished = false;
    pthread_t thread = start_thread(create_and_destroy, &finished);
    int failures = 0;
    for (int i = 0; i < 100; i++) {
        const char *errors;
        failures += run_in_child(reuses_descriptors, NULL, &errors) != 0;
    }
    finished = true;
    pthread_join(thread, NULL);
    assert_int_equal(failures, 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(model_agrees_and_destroying_returns_everything),
        cmocka_unit_test(model_agrees_under_a_cap),
        cmocka_unit_test(model_agrees_in_the_callers_memory),
        cmocka_unit_test(a_heap_may_live_in_a_block_of_another),
        cmocka_unit_test(a_full_heap_serves_any_size_once_it_is_emptied),
        cmocka_unit_test(supplied_memory_needs_no_system_call),
        cmocka_unit_test(whatever_memory_is_accepted_can_be_allocated_from),
        cmocka_unit_test(bad_arguments_are_refused),
        cmocka_unit_test(a_route_takes_this_threads_allocations_only),
        cmocka_unit_test(trimming_gives_free_pages_back),
        cmocka_unit_test(threads_free_each_others_blocks),
        cmocka_unit_test(heaps_that_come_and_go_leave_nothing),
        cmocka_unit_test(a_child_reuses_descriptors_too),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
