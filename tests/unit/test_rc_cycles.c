/* test_rc_cycles.c: cycle collection in slices: what it frees, when, and in how many steps. */
#include "../models/stream.h"
#include "isolated.h"
#include "os/clock.h"
#include "rc/object.h"
#include "rc_nodes.h"
#include "tmmalloc.h"

#include <errno.h>

/* A slice may add a small search, its proof, and a refill of the heap's. */
enum { SLICE = 100, SLICE_MOST = SLICE + 1000 };

static tm_rc_type silent_type = NODE_TYPE("silent");

/* Linked both ways. The caller holds the one that is returned. */
static struct node *new_ring(tm_rc_type *type, size_t length) {
    struct node *first = tm_rc_new(type), *last = first;
    while (--length)
        last = last->right = new_node(type, tm_rc_retain(last), NULL);
    last->right = tm_rc_retain(first);
    first->left = tm_rc_retain(last);
    return first;
}

static size_t longest, overruns;

static bool slice(void) {
    tm_steps = 0;
    bool more = tm_rc_collect_step(SLICE);
    longest = tm_max(longest, tm_steps);
    overruns += tm_steps > SLICE_MOST;
    return more;
}

static size_t pass_with(void (*between)(void)) {
    size_t slices = 1;
    for (longest = overruns = 0; slice(); slices++)
        if (between)
            between();
    return slices;
}

static void a_slice_does_not_grow_with_the_live_heap(void **state) {
    (void)state;
    enum { LIVE = SCALED(320000), CYCLES = 2000 };
    struct node *ring = new_ring(&node_type, LIVE);
    void **wide = tm_rc_new_refs(LIVE);
    for (size_t i = 0; i < LIVE; i++)
        wide[i] = new_node(&node_type, tm_rc_retain(ring), tm_rc_retain(wide));
    for (size_t i = 0; i < CYCLES; i++)
        tm_rc_release(new_ring(&node_type, 1 + i % 3));
    assert_false(tm_rc_collect_step(0));
    assert_in_range(pass_with(NULL) * SLICE, 2 * LIVE, 10 * LIVE + 100 * CYCLES);
    assert_int_equal(overruns, 0);
    assert_int_equal(closes, 2 * CYCLES - 1);
    tm_rc_release(ring);
    tm_rc_release(wide);
    assert_int_equal(tm_rc_collect_cycles(), 2 * LIVE + 1);
}

static void each_large_group_overruns_one_slice(void **state) {
    (void)state;
    enum { GROUPS = 10, SIZE = 3000 };
    for (size_t i = 0; i < GROUPS; i++)
        tm_rc_release(new_ring(&node_type, SIZE));
    pass_with(NULL);
    assert_int_equal(closes, GROUPS * SIZE);
    assert_int_equal(overruns, GROUPS);
    assert_in_range(longest, SIZE, 8 * SIZE);
}

static void what_hangs_from_a_small_cycle_makes_no_slice_longer(void **state) {
    (void)state;
    enum { SIZE = 20000 };
    void **array = tm_rc_new_refs(SIZE);
    for (size_t i = 0; i < SIZE; i++)
        array[i] = tm_rc_new(&node_type);
    struct node *first = new_node(&node_type, new_list(&node_type, SIZE), NULL);
    first->right = new_node(&node_type, array, new_node(&node_type, NULL, first));
    pass_with(NULL);
    assert_int_equal(closes, 2 * SIZE + 3);
    assert_int_equal(overruns, 0);
}

/* Each cycle holds the one before it, through an object that is on none. */
static void a_chain_of_cycles_goes_in_one_pass_of_linear_length(void **state) {
    (void)state;
    enum { LENGTH = 5000 };
    for (int backwards = 0; backwards < 2; backwards++) {
        static struct node *cycles[LENGTH];
        for (size_t i = 0; i < LENGTH; i++) {
            struct node **place = &cycles[backwards ? LENGTH - 1 - i : i];
            *place = new_node(&node_type, NULL, tm_rc_new(&node_type));
            (*place)->left = tm_rc_retain(*place);
        }
        for (size_t i = 1; i < LENGTH; i++)
            cycles[i]->right->left = cycles[i - 1];
        tm_rc_release(cycles[LENGTH - 1]);
        closes = 0;
        assert_in_range(pass_with(NULL) * SLICE, LENGTH, 200 * LENGTH);
        assert_int_equal(closes, 2 * LENGTH);
    }
}

/* A live structure that the guess can miss ----------------------------------------------------- */

enum { STOPS = 20000 };
static struct node *stops[STOPS], *held, *holder;
static struct stream dice;

static void hop(void) {
    struct node *before = held;
    held = tm_rc_retain(stops[next_below(&dice, STOPS)]);
    tm_rc_release(before);
}

/* The reference moves between a field and a variable, and no count changes. */
static void juggle(void) {
    struct node *other = holder->left;
    holder->left = held;
    held = other;
}

static void a_moving_reference_causes_no_long_slice(void **state) {
    (void)state;
    dice = seeded_stream(1, SIZE_MAX);
    stops[0] = held = new_ring(&node_type, STOPS);
    holder = tm_rc_new(&silent_type);
    for (size_t i = 1; i < STOPS; i++)
        stops[i] = stops[i - 1]->right;
    size_t long_slices = 0;
    for (int pass = 0; pass < 20; pass++) {
        pass_with(pass < 10 ? hop : juggle);
        long_slices += overruns;
    }
    assert_in_range(long_slices, 0, 2); /* by chance; one guess alone would give about 8 */
    assert_int_equal(closes, 0);
    tm_rc_release(held);
    tm_rc_release(holder);
    assert_int_equal(tm_rc_collect_cycles(), STOPS);
}

static void no_count_is_mistaken_for_its_remainder(void **state) {
    (void)state;
    struct node *ring = new_ring(&node_type, 2000);
    for (size_t outside = 1; outside < 4100; outside++) {
        if (outside >= 4088) {
            pass_with(NULL);
            assert_int_equal(overruns + tm_rc_collect_cycles(), 0);
        }
        tm_rc_retain(ring);
    }
    void **crowd = tm_rc_new_refs(4101);
    for (size_t i = 0; i < 4100; i++)
        crowd[i] = ring;
    crowd[4100] = crowd;
    pass_with(NULL);
    assert_int_equal(closes, 2000);
}

/* Random changes between slices ---------------------------------------------------------------- */

enum { VERTICES = 3000, ROOTS = 16, WIDE = 40 };

struct vertex {
    size_t id;
    struct vertex *edges[];
};

static struct {
    struct vertex *object; /* NULL once it is closed */
    bool is_reachable;
    size_t due; /* the pass by whose end it must be gone, or 0 */
} vertices[VERTICES];
static struct vertex *roots[ROOTS];

static void close_vertex(void *object) { vertices[((struct vertex *)object)->id].object = NULL; }

static void reach(struct vertex *vertex) { /* NOLINT(misc-no-recursion): VERTICES deep at most */
    if (!vertex || vertices[vertex->id].is_reachable)
        return;
    assert_ptr_equal(vertices[vertex->id].object, vertex);
    vertices[vertex->id].is_reachable = true;
    for (size_t i = 0; i < tm_rc_length(vertex); i++)
        reach(vertex->edges[i]);
}

static struct vertex **random_place(void) {
    struct vertex **place = &roots[next_below(&dice, ROOTS)];
    for (size_t hops = next_below(&dice, 12); hops && *place; hops--)
        place = &(*place)->edges[next_below(&dice, tm_rc_length(*place))];
    return place;
}

static struct vertex *new_vertex(void) {
    static tm_rc_type type = {.size = sizeof(struct vertex),
                              .item_size = sizeof(void *),
                              .flags = TM_RC_REF_ITEMS,
                              .close = close_vertex};
    size_t id = next_below(&dice, VERTICES);
    if (vertices[id].object)
        return NULL;
    vertices[id].object = tm_rc_new_array(&type, id % 20 ? 1 + id % 3 : WIDE);
    vertices[id].object->id = id;
    vertices[id].due = 0;
    return vertices[id].object;
}

static void change_something(void) {
    struct vertex **to = random_place(), **from = random_place(), *old = *to, *made;
    size_t what = next_below(&dice, 10);
    if (what < 5 && (made = new_vertex())) {
        made->edges[0] = old;
        *to = made;
    } else if (what < 8) {
        *to = *from; /* a swap, which changes no count */
        *from = old;
    } else if (what == 8 || !old) {
        *to = tm_rc_retain(*from);
        tm_rc_release(old);
    }
}

static void garbage_goes_in_two_passes_and_nothing_else_does(void **state) {
    (void)state;
    dice = seeded_stream(2, SIZE_MAX);
    for (size_t pass = 1; pass <= SCALED(320); pass++) {
        for (size_t id = 0; id < VERTICES; id++)
            vertices[id].is_reachable = false;
        for (size_t root = 0; root < ROOTS; root++)
            reach(roots[root]);
        for (size_t id = 0; id < VERTICES; id++) {
            if (!vertices[id].object || vertices[id].is_reachable)
                continue;
            if (!vertices[id].due)
                vertices[id].due = pass + 1;
            assert_true(pass <= vertices[id].due);
        }
        while (tm_rc_collect_step(1 + next_below(&dice, 30)))
            for (size_t changes = next_below(&dice, 8); changes; changes--)
                change_something();
    }
    for (size_t root = 0; root < ROOTS; root++)
        tm_rc_release(roots[root]);
    tm_rc_collect_cycles();
}

/* Single behaviours ---------------------------------------------------------------------------- */

struct vector {
    void **items;
    size_t count;
};

static bool next_item(void *object, size_t *cursor, void **ref) {
    struct vector *vector = object;
    if (!(tm_rc_type_of(vector)->flags & TM_RC_RESUMABLE))
        assert_true(*cursor <= vector->count);
    if (*cursor >= vector->count)
        return false;
    *ref = vector->items[(*cursor)++];
    return true;
}

static struct vector *vector;
static void *no_items[30000];

static void shrink_or_grow(void) { vector->count = next_below(&dice, 50) ? COUNT_OF(no_items) : 1; }

static void only_a_resumable_container_is_left_half_way(void **state) {
    (void)state;
    static tm_rc_type types[] = {
        {.size = sizeof(struct vector), .next_ref = next_item},
        {.size = sizeof(struct vector), .next_ref = next_item, .flags = TM_RC_RESUMABLE}};
    dice = seeded_stream(3, SIZE_MAX);
    for (size_t resumable = 0; resumable < 2; resumable++) {
        vector = tm_rc_new(&types[resumable]);
        *vector = (struct vector){no_items, COUNT_OF(no_items)};
        pass_with(NULL);
        assert_int_equal(overruns, resumable ? 0 : 2);
        for (int pass = 0; pass < 20; pass++)
            pass_with(shrink_or_grow);
        tm_rc_release(vector);
    }
}

static void an_acyclic_type_is_left_out(void **state) {
    (void)state;
    static tm_rc_type type = NODE_TYPE("acyclic", .close = count_close, .flags = TM_RC_ACYCLIC);
    struct node *cycle = new_node(&silent_type, NULL, new_list(&type, 1000));
    cycle->left = cycle;
    struct node *broken_promise = new_ring(&type, 1);
    tm_rc_release(broken_promise);
    assert_int_equal(tm_rc_collect_cycles(), 1);
    assert_int_equal(closes, 1000);
    broken_promise->left = broken_promise->right = NULL;
    tm_rc_release(broken_promise);
    tm_rc_release(broken_promise);
}

static struct node *kept[3];
static size_t keeps;

static void keep_right(void *object) {
    struct node *node = object;
    kept[keeps] = keeps ? tm_rc_retain(node->right) : node->right;
    if (!keeps++) /* the first takes the field's own reference */
        node->right = NULL;
}

static void a_close_may_keep_what_hangs_from_its_cycle(void **state) {
    (void)state;
    static tm_rc_type type = NODE_TYPE("keeper", .close = keep_right);
    for (int at_once = 0; at_once < 2; at_once++) {
        struct node *a = new_node(&type, NULL, new_list(&node_type, 5));
        a->left =
            new_node(&type, new_node(&type, a, new_ring(&node_type, 500)), tm_rc_new_bytes(9));
        closes = keeps = 0;
        if (at_once)
            assert_int_equal(tm_rc_collect_cycles(), 3);
        else
            pass_with(NULL);
        assert_true(keeps == 3 && closes == 0);
        while (keeps)
            tm_rc_release(kept[--keeps]);
        assert_int_equal(tm_rc_collect_cycles(), 500);
    }
}

/* Its right is a plain pointer to another cycle's object, which nothing keeps alive. */
static void look_at_the_other(void *object) {
    assert_non_null(((struct node *)object)->right->left);
    assert_int_equal(tm_rc_header(((struct node *)object)->right)->type,
                     tm_rc_header(object)->type);
    tm_rc_release(tm_rc_new(&node_type));
    assert_true(!tm_rc_collect_step(1) && errno == EBUSY);
}

static void a_whole_pass_frees_nothing_before_the_last_close(void **state) {
    (void)state;
    static tm_rc_type type = {
        .size = sizeof(struct node), .refs = node_refs, .ref_count = 1, .close = look_at_the_other};
    struct node *a = tm_rc_new(&type), *b = tm_rc_new(&type);
    *a = (struct node){a, b};
    *b = (struct node){b, a};
    assert_int_equal(tm_rc_collect_cycles(), 2);
}

static void a_whole_pass_takes_over_at_any_point(void **state) {
    (void)state;
    bool more = true;
    for (size_t steps = 1; more; steps += 1 + steps / 20) {
        struct node *late = new_ring(&node_type, 3);
        tm_rc_release(new_ring(&node_type, 200));
        tm_rc_release_later(new_node(&node_type, new_ring(&node_type, 2), NULL));
        closes = 0;
        more = tm_rc_collect_step(steps);
        tm_rc_release(late);
        assert_in_range(tm_rc_collect_cycles(), 3, 205);
        assert_int_equal(closes, 206);
        assert_false(tm_rc_collect_step(0));
    }
}

static void a_slice_past_its_deadline_still_gets_on(void **state) {
    (void)state;
    tm_rc_release(new_ring(&node_type, 1000));
    size_t slices = 1;
    while (tm_rc_collect_until(tm_os_now_ns()))
        slices++;
    assert_true(slices > 100 && closes == 1000);
    tm_rc_release(new_ring(&node_type, 1000));
    assert_false(tm_rc_collect_until(UINT64_MAX));
}

static void large_and_aligned_objects_are_found(void **state) {
    (void)state;
    static tm_rc_type aligned_type = NODE_TYPE("aligned", .alignment = 4096);
    static const size_t lengths[] = {1, 29, 30, 31, 32, 1000, 100000, 5 << 20};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        void **array = tm_rc_new_refs(lengths[i]);
        array[lengths[i] - 1] = new_node(&aligned_type, array, NULL);
        assert_ptr_equal(tm_rc_object_of(&array[lengths[i] - 1]), array);
    }
    assert_int_equal(tm_rc_collect_cycles(), 2 * COUNT_OF(lengths));
}

static void tagged_words_are_no_references(void **state) {
    (void)state;
    static tm_rc_type types[] = {
        NODE_TYPE("bare", .flags = TM_RC_TAGGED),
        NODE_TYPE("closing", .flags = TM_RC_TAGGED, .close = count_close),
        {.item_size = sizeof(void *), .flags = TM_RC_TAGGED | TM_RC_REF_ITEMS}};
    for (tm_rc_type *type = types; type < types + COUNT_OF(types); type++) {
        for (int cyclic = 0; cyclic < 2; cyclic++) {
            uintptr_t list = 3, *first = NULL;
            for (uintptr_t i = 0; i < 1000; i++) {
                uintptr_t *cell =
                    type->item_size ? tm_rc_new_array(type, 2 + i % 16) : tm_rc_new(type);
                cell[i % 2] = tm_rc_retain_tagged(i * 8 + 1 + i % 7);
                cell[1 - i % 2] = list;
                list = (uintptr_t)cell;
                first = first ? first : cell;
            }
            assert_true(tm_rc_is_object(list) && !tm_rc_is_object(0) && !tm_rc_is_object(4));
            tm_rc_release_tagged(first[1]);
            first[1] = cyclic ? tm_rc_retain_tagged(list) : 5;
            assert_int_equal(cyclic ? tm_rc_share((void *)list) : 0, 0);
            tm_rc_release_tagged(list);
            assert_int_equal(tm_rc_collect_cycles(), cyclic ? 1000 : 0);
        }
    }
}

static void a_burial_that_is_under_way_shows_as_a_backlog(void **state) {
    (void)state;
    tm_rc_release(new_ring(&node_type, 1000));
    while (!closes)
        tm_rc_collect_step(10);
    assert_true(live_objects() == 0 && tm_rc_total_backlog() != 0);
    assert_false(tm_rc_collect_step(SIZE_MAX));
}

static _Atomic bool is_over;

/* It gives back the slabs that the slices empty, and reuses their memory. */
static void *churn(void *unused) {
    while (!is_over) {
        tm_trim();
        tm_free(memset(tm_malloc(100000), 0xFF, 100000));
    }
    return unused;
}

static void other_threads_may_use_the_heap_during_a_slice(void **state) {
    (void)state;
    pthread_t thread = start_thread(churn, NULL);
    for (size_t round = 1; round <= SCALED(160); round++) {
        struct node *doomed = new_list(&silent_type, 5000);
        for (size_t i = 0; i < 1000; i++)
            tm_rc_release(new_ring(&node_type, 2));
        tm_rc_collect_step(100 * round);
        tm_rc_release(doomed);
        tm_rc_collect_cycles();
        assert_int_equal(closes, 2000 * round);
    }
    is_over = true;
    join_thread(thread);
}

static void collection_needs_no_memory(void **state) {
    (void)state;
    enum { SIZE = 20000, PAIRS = 1000 };
    for (int at_once = 0; at_once < 2; at_once++) {
        struct node *comb = NULL;
        for (size_t i = 0; i < SIZE; i++)
            comb = new_node(&silent_type, tm_rc_new(&silent_type), comb);
        tm_rc_release(new_ring(&node_type, SIZE));
        for (size_t i = 0; i < PAIRS; i++)
            tm_rc_release(new_ring(&node_type, 2));
        void *hoard = exhaust();
        closes = 0;
        if (at_once)
            assert_int_equal(tm_rc_collect_cycles(), SIZE + 2 * PAIRS);
        else
            pass_with(NULL);
        assert_int_equal(closes, SIZE + 2 * PAIRS);
        give_back(hoard);
        tm_rc_release(comb);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RC_TEST(collection_needs_no_memory),
        RC_TEST(only_a_resumable_container_is_left_half_way),
        RC_TEST(a_moving_reference_causes_no_long_slice),
        RC_TEST(garbage_goes_in_two_passes_and_nothing_else_does),
        RC_TEST(each_large_group_overruns_one_slice),
        RC_TEST(what_hangs_from_a_small_cycle_makes_no_slice_longer),
        RC_TEST(a_chain_of_cycles_goes_in_one_pass_of_linear_length),
        RC_TEST(no_count_is_mistaken_for_its_remainder),
        RC_TEST(an_acyclic_type_is_left_out),
        RC_TEST(a_close_may_keep_what_hangs_from_its_cycle),
        RC_TEST(a_whole_pass_frees_nothing_before_the_last_close),
        RC_TEST(a_whole_pass_takes_over_at_any_point),
        RC_TEST(a_slice_past_its_deadline_still_gets_on),
        RC_TEST(large_and_aligned_objects_are_found),
        RC_TEST(a_burial_that_is_under_way_shows_as_a_backlog),
        RC_TEST(other_threads_may_use_the_heap_during_a_slice),
        RC_TEST(tagged_words_are_no_references),
        RC_TEST(a_slice_does_not_grow_with_the_live_heap),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
