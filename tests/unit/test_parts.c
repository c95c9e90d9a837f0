/* test_parts.c: the heap's parts that stand alone: size classes, the hand-off list and the stock.
 */
#include "isolated.h"

#include "heap/arena/slab.h"
#include "heap/fast.h"

#include <sched.h>

static void a_size_gets_the_smallest_class_that_holds_it(void **state) {
    (void)state;
    for (size_t size = 0; size <= TM_MID_MAX; size++) {
        unsigned size_class = tm_class_of(size);
        assert_int_equal(tm_is_mid(size_class), size > TM_SMALL_MAX);
        assert_in_range(tm_class_sizes[size_class], size, size + tm_max(size / 8, 16));
        assert_true(size_class == TM_FIRST_SMALL || tm_class_sizes[size_class - 1] < size);
        assert_int_equal(tm_class_sizes[size_class] % 16, 0);
    }
    assert_int_equal(tm_class_of(TM_MID_MAX), TM_FIRST_COUNTED - 1);
    for (size_t size = 0; size <= TM_COUNTED_MAX; size++)
        assert_int_equal(tm_class_sizes[tm_counted_class(size)], tm_max(tm_round_up(size, 8), 16));
    assert_int_equal(tm_counted_class(TM_COUNTED_MAX), TM_CLASSES - 1);
}

static void a_class_keeps_the_alignment_of_its_sizes(void **state) {
    (void)state;
    for (size_t alignment = 16; alignment <= TM_MID_MAX; alignment *= 2)
        for (size_t size = alignment; size <= TM_MID_MAX; size += alignment)
            assert_int_equal(tm_class_sizes[tm_class_of(size)] % alignment, 0);
}

static void a_magazine_takes_only_pool_blocks_that_fit_its_class(void **state) {
    (void)state;
    size_t fitting = 0;
    for (size_t size = TM_SMALL_MAX + 48; size <= TM_MID_MAX + 32; size += 16) {
        unsigned size_class = tm_mid_class_near(size);
        if (tm_block_is_of_class(size, size_class) && ++fitting) {
            assert_true(tm_is_mid(size_class));
            assert_in_range(size - tm_class_sizes[size_class], 16, 32);
        }
    }
    assert_int_equal(fitting, 2 * (TM_FIRST_COUNTED - TM_FIRST_MID));
}

static void reciprocals_divide_every_offset_in_a_slab(void **state) {
    (void)state;
    static struct tm_cache cache;
    tm_cache_divert(&cache, false);
    for (unsigned c = TM_FIRST_SMALL; c < TM_CLASSES;
         c = c + 1 == TM_SLAB_KINDS ? TM_FIRST_COUNTED : c + 1) {
        uint32_t size = tm_class_sizes[c], reciprocal = tm_reciprocal(size);
        assert_true(tm_slab_bytes(c) >= (size_t)16 * size);
        for (uintptr_t offset = 0; offset < tm_slab_bytes(c);
             offset += 1 + (offset > TM_GRANULE) * 7) {
            assert_int_equal((uint64_t)offset * reciprocal >> 32, offset / size);
            if (c < TM_SLAB_KINDS)
                assert_int_equal(tm_fast_is_slot(&cache, c, (void *)(offset + 7 * TM_MIB)),
                                 offset % size == 0);
        }
    }
}

enum { PUSHERS = 4, PUSHES = SCALED(160000) };

static struct tm_handoff list;
static struct entry {
    struct tm_handoff_link link;
    size_t payload;
} entries[PUSHERS * PUSHES];

static void push(size_t index) {
    tm_handoff_push(&list, &entries[index].link, &entries[index].link, 1);
}

/* Take all that can be had. Bit i of the result stands for entry i. */
static unsigned take_all(void) {
    unsigned taken = 0;
    for (struct tm_handoff_link *link; tm_handoff_take(&list, &link, 1);) {
        unsigned bit = 1U << ((struct entry *)link - entries);
        assert_false(taken & bit);
        taken |= bit;
    }
    return taken;
}

/* A push whose last write has not happened yet. Returns the value that it is about to write. */
static uintptr_t push_half_way(size_t index) {
    struct tm_handoff_link end;
    tm_handoff_chain(&end, NULL);
    push(index);
    return atomic_exchange(&entries[index].link.next,
                           end.next ^ (tm_current_generation() << 2 | 1));
}

static void a_chain_is_pushed_whole_and_taken_in_parts(void) {
    tm_handoff_chain(&entries[0].link, &entries[1].link);
    tm_handoff_chain(&entries[1].link, &entries[2].link);
    tm_handoff_push(&list, &entries[0].link, &entries[2].link, 3);
    struct tm_handoff_link *links[2];
    assert_int_equal(tm_handoff_take(&list, links, 2), 2);
    assert_int_equal(tm_handoff_count(&list), 1);
    push(3);
    assert_int_equal(take_all(), 0xC);
    assert_int_equal(tm_handoff_count(&list), 0);
}

static void a_stopped_pusher_holds_back_only_earlier_entries(void) {
    push(0);
    uintptr_t link = push_half_way(1);
    push(2);
    assert_int_equal(take_all(), 0x4);
    push(3);
    assert_int_equal(take_all(), 0x8);
    entries[1].link.next = link;
    assert_int_equal(take_all(), 0x3);
}

static void nothing_is_lost_when_every_lane_is_blocked(void) {
    uintptr_t links[TM_HANDOFF_LANES];
    for (size_t i = 0; i < TM_HANDOFF_LANES; i++) {
        links[i] = push_half_way(i);
        assert_int_equal(take_all(), 0);
    }
    push(8);
    assert_int_equal(take_all(), 0);
    entries[2].link.next = links[2];
    assert_int_equal(take_all(), 0x104);
}

static void a_pusher_lost_in_a_fork_gives_up_its_lane(void) {
    for (size_t i = 0; i < TM_HANDOFF_LANES; i++) {
        push_half_way(i);
        assert_int_equal(take_all(), 0);
    }
    tm_generation++;
    push(8);
    assert_int_equal(take_all(), 0x100);
}

static void take_smashed(void *unused) {
    push(0);
    entries[0].link.next = (uintptr_t)unused;
    take_all();
}

static void a_smashed_link_stops_the_program(void) {
    assert_aborts(take_smashed, NULL, "write after free");
    assert_aborts(take_smashed, entries, "write after free");
}

static void *push_many(void *first) {
    for (size_t i = (size_t)first; i < (size_t)first + PUSHES; i++) {
        entries[i].payload = i + 1;
        push(i);
    }
    return NULL;
}

static void racing_pushes_each_arrive_once(void) {
    pthread_t pushers[PUSHERS];
    for (size_t i = 0; i < PUSHERS; i++)
        pushers[i] = start_thread(push_many, (void *)(i * PUSHES));
    for (size_t left = COUNT_OF(entries); left;) {
        struct tm_handoff_link *links[16];
        size_t count = tm_handoff_take(&list, links, COUNT_OF(links));
        if (!count)
            sched_yield();
        for (left -= count; count--;) {
            struct entry *entry = (struct entry *)links[count];
            assert_int_equal(entry->payload, entry - entries + 1);
            memset(entry, 0, sizeof *entry);
        }
    }
    for (size_t i = 0; i < PUSHERS; i++)
        join_thread(pushers[i]);
    assert_int_equal(tm_handoff_count(&list), 0);
}

static struct tm_stock stock;

static void make_stock(size_t skew, size_t bytes) {
    char *memory = tm_os_map(bytes + TM_MIB, TM_MIB, 0, TM_PAGES_SMALL);
    assert_true(tm_stock_init(&stock, memory + skew, bytes));
}

/* The first of so many units, or -1. */
static long take_units(size_t units) {
    size_t bytes = (units - 1) * stock.unit + 1;
    char *start = tm_stock_take(&stock, &bytes);
    if (!start)
        return -1;
    assert_int_equal(bytes, units * stock.unit);
    return (long)((size_t)(start - stock.start) / stock.unit);
}

static void give_units(long first, size_t units) {
    tm_stock_give(&stock, stock.start + (size_t)first * stock.unit, units * stock.unit);
}

static void a_stock_is_cut_into_at_most_1024_units(void) {
    make_stock(1, 3 * TM_GRANULE);
    assert_true(stock.units == 2 && stock.unit == TM_GRANULE);
    assert_false(tm_stock_init(&stock, stock.start + 1, 2 * TM_GRANULE - 2));
    make_stock(0, 1025 * TM_GRANULE);
    assert_true(stock.units == 512 && stock.unit == 2 * TM_GRANULE);
    assert_true(tm_stock_holds(&stock, stock.start + 1024 * TM_GRANULE - 1));
    assert_false(tm_stock_holds(&stock, stock.start + 1024 * TM_GRANULE));
    assert_false(tm_stock_holds(&stock, stock.start - 1));
}

static void a_stock_hands_out_the_lowest_run_that_fits(void) {
    make_stock(0, 1000 * TM_GRANULE);
    assert_int_equal(take_units(1001), -1);
    assert_null(tm_stock_take(&stock, &(size_t){SIZE_MAX}));
    assert_int_equal(take_units(60), 0);
    assert_int_equal(take_units(140), 60);
    assert_int_equal(take_units(56), 200);
    give_units(60, 140);
    assert_int_equal(take_units(141), 256);
    assert_int_equal(take_units(140), 60);
    assert_int_equal(take_units(604), -1);
    assert_int_equal(take_units(603), 397);
    assert_int_equal(take_units(1), -1);
    give_units(0, 998);
    assert_ptr_equal(tm_stock_take_highest(&stock, &(size_t){stock.unit + 1}),
                     stock.start + 996 * stock.unit);
    assert_null(tm_stock_take_highest(&stock, &(size_t){997 * stock.unit}));
    give_units(996, 4);
    assert_int_equal(take_units(1000), 0);
}

static void *take_and_give(void *name) {
    static void *owners[TM_STOCK_UNITS];
    for (size_t turn = 0; turn < SCALED(100000); turn++) {
        size_t units = turn * 37 % 150 + 1;
        long first = take_units(units);
        if (first < 0)
            continue;
        for (size_t i = 0; i < units; i++)
            ((void *volatile *)owners)[(size_t)first + i] = name;
        for (size_t i = 0; i < units; i++)
            assert_true(((void *volatile *)owners)[(size_t)first + i] == name);
        give_units(first, units);
    }
    return NULL;
}

static void racing_threads_never_share_or_lose_a_unit(void) {
    make_stock(0, 400 * TM_GRANULE);
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(take_and_give, &threads[i]);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    assert_int_equal(take_units(400), 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_size_gets_the_smallest_class_that_holds_it),
        cmocka_unit_test(a_class_keeps_the_alignment_of_its_sizes),
        cmocka_unit_test(a_magazine_takes_only_pool_blocks_that_fit_its_class),
        cmocka_unit_test(reciprocals_divide_every_offset_in_a_slab),
        ISOLATED(a_chain_is_pushed_whole_and_taken_in_parts),
        ISOLATED(a_stopped_pusher_holds_back_only_earlier_entries),
        ISOLATED(nothing_is_lost_when_every_lane_is_blocked),
        ISOLATED(a_pusher_lost_in_a_fork_gives_up_its_lane),
        ISOLATED(a_smashed_link_stops_the_program),
        ISOLATED(racing_pushes_each_arrive_once),
        ISOLATED(a_stock_is_cut_into_at_most_1024_units),
        ISOLATED(a_stock_hands_out_the_lowest_run_that_fits),
        ISOLATED(racing_threads_never_share_or_lose_a_unit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
