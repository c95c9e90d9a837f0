/* Object pools, against a model of their live objects. */
#include "lifetime.h"
#include "tmmalloc/object_pool.h"

enum { SLOTS = 300 };

static void run_model(tm_heap *heap, size_t size, size_t alignment, size_t capacity) {
    tm_object_pool *pool = tm_object_pool_create(heap, size, alignment, capacity);
    struct filled slots[SLOTS] = {{0}};
    uint64_t seed = size + alignment;
    for (size_t turn = 0, live = 0; turn < 2000; turn++) {
        struct filled *slot = &slots[random_below(&seed, SLOTS)];
        if (slot->bytes) {
            assert_true(is_intact(*slot));
            tm_object_pool_free(pool, slot->bytes);
            assert_hidden(slot->bytes);
            slot->bytes = NULL;
            live--;
        } else if (capacity && live == capacity) {
            assert_fails(tm_object_pool_alloc(pool), ENOMEM);
        } else {
            *slot = fill(tm_object_pool_alloc(pool), size, alignment, &seed);
            assert_hidden(slot->bytes + size);
            live++;
        }
    }
    tm_object_pool_destroy(pool);
    assert_int_equal(stats_of(heap).live_blocks, 0);
}

static void model_agrees_for_every_shape(void **state) {
    static const size_t sizes[] = {0, 1, 9, 24, 64, 1000, 5000};
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        for (size_t alignment = 1; alignment <= 32 * TM_KIB; alignment *= 8) {
            run_model(*state, sizes[i], alignment, 0);
            run_model(*state, sizes[i], alignment, SLOTS / 2);
        }
    run_model(*state, 70000, 16, 0);
}

static void a_fixed_pool_never_reaches_the_heap(void **state) {
    enum { CAPACITY = 10000 };
    tm_object_pool *pool = tm_object_pool_create(*state, 24, 8, CAPACITY);
    tm_steps = tm_system_calls = 0;
    char *first = tm_object_pool_alloc(pool);
    for (size_t i = 1; i < CAPACITY; i++) {
        char *object = tm_object_pool_alloc(pool);
        assert_non_null(object);
        if (!TM_ANNOTATED) /* and its objects have no header */
            assert_ptr_equal(object, first + i * 24);
    }
    assert_fails(tm_object_pool_alloc(pool), ENOMEM);
    tm_object_pool_free(pool, first);
    assert_ptr_equal(tm_object_pool_alloc(pool), first);
    assert_int_equal(tm_steps + tm_system_calls, 0);
}

static void a_cap_leaves_the_pool_usable(void **state) {
    tm_heap_set_limit(*state, TM_MIB);
    tm_object_pool *pool = tm_object_pool_create(*state, 1000, 8, 0);
    void *last = NULL;
    size_t count = 0;
    for (void *object; (object = tm_object_pool_alloc(pool)); count++)
        last = object;
    assert_in_range(count, 800, TM_MIB / 1000);
    assert_fails(tm_object_pool_alloc(pool), ENOMEM);
    tm_object_pool_free(pool, last);
    assert_ptr_equal(tm_object_pool_alloc(pool), last);
    tm_heap_set_limit(*state, SIZE_MAX);
    assert_non_null(tm_object_pool_alloc(pool));
}

static void free_twice(void *pool) {
    void *object = tm_object_pool_alloc(pool), *other = tm_object_pool_alloc(pool);
    tm_object_pool_free(pool, object);
    tm_object_pool_free(pool, TM_ANNOTATED ? other : NULL);
    tm_object_pool_free(pool, object);
}

static void bad_arguments_are_refused(void **state) {
    assert_fails(tm_object_pool_create(*state, 8, 0, 0), EINVAL);
    assert_fails(tm_object_pool_create(*state, 8, 24, 0), EINVAL);
    assert_fails(tm_object_pool_create(*state, SIZE_MAX, 8, 0), ENOMEM);
    assert_fails(tm_object_pool_create(*state, 8, SIZE_MAX / 2 + 1, 0), ENOMEM);
    assert_fails(tm_object_pool_create(*state, 16, 8, SIZE_MAX / 16 + 2), ENOMEM);
    assert_fails(tm_object_pool_create(*state, 8, 8, SIZE_MAX / 8), ENOMEM);
    assert_int_equal(stats_of(*state).live_blocks, 0);
    tm_object_pool_destroy(NULL);
    assert_aborts(free_twice, tm_object_pool_create(*state, 8, 8, 0), "double free");
}

#ifdef TM_ASAN
static void overflow_and_use_after_free_are_reported(void **state) {
    tm_object_pool *pool = tm_object_pool_create(*state, 32, 8, 0);
    char *object = tm_object_pool_alloc(pool);
    assert_non_null(tm_object_pool_alloc(pool));
    assert_write_is_reported(object + 32);
    tm_object_pool_free(pool, object);
    assert_write_is_reported(object);
}
#endif

int main(void) {
    const struct CMUnitTest tests[] = {
        test_with_heap(model_agrees_for_every_shape),
        test_with_heap(a_fixed_pool_never_reaches_the_heap),
        test_with_heap(a_cap_leaves_the_pool_usable),
        test_with_heap(bad_arguments_are_refused),
#ifdef TM_ASAN
        test_with_heap(overflow_and_use_after_free_are_reported),
#endif
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
