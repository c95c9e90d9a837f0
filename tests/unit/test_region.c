/* Regions, against a model: a stack of blocks, clean-ups and marks. */
#include "lifetime.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"

enum { DEPTH = 600 };

static struct event {
    enum { BLOCK, CLEANUP, MARK } kind;
    struct filled block;
    tm_region_mark mark;
} history[DEPTH];
static size_t depth;
static struct event *cleaned; /* the clean-up that ran last, or the top of the history */

static void check_order(void *argument) {
    do
        cleaned--;
    while (cleaned->kind != CLEANUP);
    assert_ptr_equal(argument, cleaned);
    assert_true(is_intact(history[depth - 1].block));
}

static void undo(tm_region *region, struct event *mark) {
    for (size_t i = 0; i < depth; i++)
        assert_true(is_intact(history[i].block));
    cleaned = history + depth;
    if (mark)
        tm_region_rewind(region, mark->mark);
    else
        tm_region_reset(region);
    size_t kept = mark ? (size_t)(mark - history) + 1 : 0;
    assert_true(cleaned >= history + kept);
    for (; depth > kept; depth--) {
        struct event *event = &history[depth - 1];
        assert_true(event->kind != CLEANUP || event >= cleaned);
        if (event->kind == BLOCK)
            assert_hidden(event->block.bytes);
    }
}

static size_t run_model(tm_heap *heap, uint64_t seed) {
    tm_region *region = tm_region_create_in(heap);
    size_t failures = 0;
    for (int turn = 0; turn < 30000; turn++) {
        size_t choice = random_below(&seed, 200);
        struct event *event = &history[depth];
        if (depth == DEPTH || choice == 0) {
            undo(region, NULL);
        } else if (choice < 20) {
            event = &history[random_below(&seed, depth + 1)];
            if (event < history + depth && event->kind == MARK)
                undo(region, event);
        } else if (choice < 21) {
            tm_region_trim(region);
        } else if (choice < 35) {
            history[depth++] = (struct event){.kind = MARK, .mark = tm_region_get_mark(region)};
        } else if (choice < 50) {
            *event = (struct event){.kind = CLEANUP};
            depth += tm_region_add_cleanup(region, check_order, event);
        } else {
            size_t size = random_size(&seed, choice < 60 ? 18 : 10);
            size_t alignment = choice % 2 ? (size_t)1 << random_below(&seed, 16) : 16;
            errno = 0;
            char *block = choice % 2 ? tm_region_aligned_alloc(region, alignment, size)
                                     : tm_region_alloc(region, size);
            failures += !block;
            if (!block) {
                assert_int_equal(errno, ENOMEM);
                continue;
            }
            history[depth++] = (struct event){.block = fill(block, size, alignment, &seed)};
            assert_hidden(block + size);
        }
    }
    undo(region, NULL);
    tm_region_destroy(region);
    assert_int_equal(stats_of(heap).live_blocks, 0);
    return failures;
}

static void model_agrees(void **state) { assert_int_equal(run_model(*state, 1), 0); }

static void model_agrees_under_a_cap(void **state) {
    tm_heap_set_limit(*state, 400 * TM_KIB);
    assert_true(run_model(*state, 2) > 0);
}

static void blocks_are_packed_and_distinct(void **state) {
    tm_region *region = tm_region_create_in(*state);
    assert_ptr_not_equal(tm_region_alloc(region, 0), tm_region_alloc(region, 0));
    char *text = tm_region_aligned_alloc(region, 1, 3);
    if (!TM_ANNOTATED)
        assert_ptr_equal(tm_region_aligned_alloc(region, 1, 5), text + 3);
}

static void *run_frame(tm_region *region, size_t large_at) {
    void *last = NULL;
    for (size_t i = 0; i < 2000; i++)
        assert_non_null(last = tm_region_alloc(region, i == large_at ? TM_MIB : 1000));
    return last;
}

static void reset_takes_no_step_and_keeps_the_memory(void **state) {
    tm_region *region = tm_region_create_in(*state);
    void *last = run_frame(region, 1900);
    tm_stats first = stats_of(*state);
    for (size_t large_at = 1800; large_at; large_at -= 100) {
        tm_steps = 0;
        tm_region_reset(region);
        assert_int_equal(tm_steps, 0);
        assert_ptr_equal(run_frame(region, large_at), last);
        assert_true(tm_steps <= first.live_blocks); /* one for each chunk, and none in the heap */
        assert_int_equal(stats_of(*state).live_bytes, first.live_bytes);
    }
    assert_int_equal(tm_region_trim(region), 0);
    tm_region_reset(region);
    assert_true(tm_region_trim(region) >= TM_MIB + 1999 * 1000);
    assert_int_equal(stats_of(*state).live_blocks, 1);
}

static int calls;
static void count_call(void *unused) { (void)unused, calls++; }
static void add_another(void *region) {
    assert_true(tm_region_add_cleanup(region, count_call, NULL));
}

static void destroying_runs_cleanups_and_those_they_add(void **state) {
    tm_region *region = tm_region_create_in(*state);
    assert_true(tm_region_add_cleanup(region, count_call, NULL));
    assert_true(tm_region_add_cleanup(region, add_another, region));
    tm_region_destroy(region);
    tm_region_destroy(NULL);
    assert_int_equal(calls, 2);
}

static void rewind_after_reset(void *region) {
    tm_region_mark mark = tm_region_get_mark(region);
    tm_region_reset(region);
    tm_region_rewind(region, mark);
}

static void rewind_another(void *region) {
    tm_region_rewind(tm_region_create(), tm_region_get_mark(region));
}

static void bad_arguments_are_refused(void **state) {
    tm_region *region = tm_region_create_in(*state);
    assert_non_null(tm_region_aligned_alloc(region, 1, 1));
    for (size_t less = 0; less < 40; less++)
        assert_fails(tm_region_alloc(region, SIZE_MAX - less), ENOMEM);
    assert_fails(tm_region_aligned_alloc(region, SIZE_MAX / 2 + 1, 1), ENOMEM);
    assert_fails(tm_region_aligned_alloc(region, 0, 1), EINVAL);
    assert_fails(tm_region_aligned_alloc(region, 12, 1), EINVAL);
    assert_fails(tm_region_add_cleanup(region, NULL, NULL), EINVAL);
    assert_non_null(tm_region_alloc(region, 1));
    assert_aborts(rewind_after_reset, region, "invalid mark");
    assert_aborts(rewind_another, region, "invalid mark");
}

struct record {
    int number;
    void *name, *extra, *items[];
};

static bool next_extra(void *object, size_t *cursor, void **ref) {
    *ref = ((struct record *)object)->extra;
    return (*cursor)++ == 0;
}

static void a_promoted_value_outlives_its_region(void **state) {
    static const size_t refs[] = {offsetof(struct record, name)};
    static tm_rc_type type = {.name = "record",
                              .size = sizeof(struct record),
                              .refs = refs,
                              .ref_count = 1,
                              .item_size = sizeof(void *),
                              .flags = TM_RC_REF_ITEMS};
    static tm_rc_type by_callback = {
        .name = "variant", .size = sizeof(struct record), .next_ref = next_extra};
    tm_region *region = tm_region_create_in(*state);
    void *child = tm_rc_new_bytes(4);
    struct record *value = tm_region_alloc(region, sizeof *value + 2 * sizeof(void *));
    *value = (struct record){.number = 7, .name = child, .extra = child};
    value->items[0] = NULL, value->items[1] = child;
    struct record *copy = tm_region_promote(&type, value, 2);
    assert_int_equal(tm_rc_count(child), 3);
    struct record *variant = tm_region_promote(&by_callback, value, 0);
    assert_int_equal(tm_rc_count(child), 4);
    assert_fails(tm_region_promote(&type, value, SIZE_MAX), ENOMEM);
    assert_fails(tm_region_promote(&type, NULL, 0), EINVAL);
    assert_fails(tm_region_promote(&(tm_rc_type){.dispose = count_call}, value, 0), EINVAL);
    tm_region_destroy(region);
    assert_int_equal(copy->number, 7);
    assert_ptr_equal(copy->items[1], child);
    tm_rc_release(copy);
    tm_rc_release(variant);
    assert_int_equal(tm_rc_count(child), 1);
    tm_rc_release(child);
}

#ifdef TM_ASAN
static void overflow_and_use_after_reset_are_reported(void **state) {
    tm_region *region = tm_region_create_in(*state);
    char *block = tm_region_alloc(region, 32);
    assert_non_null(tm_region_alloc(region, 32));
    assert_write_is_reported(block + 32);
    tm_region_reset(region);
    assert_write_is_reported(block);
}
#endif

int main(void) {
    const struct CMUnitTest tests[] = {
        test_with_heap(model_agrees),
        test_with_heap(model_agrees_under_a_cap),
        test_with_heap(blocks_are_packed_and_distinct),
        test_with_heap(reset_takes_no_step_and_keeps_the_memory),
        test_with_heap(destroying_runs_cleanups_and_those_they_add),
        test_with_heap(bad_arguments_are_refused),
        test_with_heap(a_promoted_value_outlives_its_region),
#ifdef TM_ASAN
        test_with_heap(overflow_and_use_after_reset_are_reported),
#endif
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
