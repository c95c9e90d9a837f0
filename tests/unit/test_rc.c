/* test_rc.c: counted objects in one thread: shapes, the ways to release, and their step counts. */
#include "os/clock.h"
#include "rc/object.h"
#include "rc_nodes.h"
#include "tmmalloc.h"

#include <errno.h>

static tm_rc_type silent_type = NODE_TYPE("silent");
static tm_rc_type weak_type = NODE_TYPE("weak", .close = count_close, .flags = TM_RC_WEAK);

static void the_last_release_closes_the_whole_structure(void **state) {
    (void)state;
    struct node *a = tm_rc_new(&node_type);
    assert_true(!a->left && !a->right);
    a->left = tm_rc_new(&node_type);
    a->right = tm_rc_retain(a->left);
    assert_int_equal(tm_rc_count(a->left), 2);
    assert_ptr_equal(tm_rc_type_of(a), &node_type);
    tm_rc_release(tm_rc_retain(a));
    assert_int_equal(closes, 0);
    tm_rc_release(a);
    assert_int_equal(closes, 2);
}

static void null_is_accepted_everywhere(void **state) {
    (void)state;
    tm_queue *queue = tm_queue_create();
    tm_rc_release(NULL);
    tm_rc_release_call(NULL);
    tm_rc_release_later(NULL);
    tm_rc_release_to(queue, NULL);
    tm_rc_weak_release(NULL);
    tm_rc_end_borrow(NULL);
    assert_false(tm_rc_retain(NULL) || tm_rc_retain_call(NULL) || tm_rc_make_immortal(NULL));
    assert_false(tm_rc_weak_new(NULL) || tm_rc_weak_retain(NULL) || tm_rc_weak_upgrade(NULL));
    assert_false(tm_rc_count(NULL) || tm_rc_length(NULL) || tm_rc_type_of(NULL));
    assert_false(tm_rc_is_unique(NULL) || tm_rc_borrow(NULL) || tm_rc_share(NULL));
    assert_int_equal(tm_queue_backlog(queue), 0);
    tm_rc_release(tm_rc_reuse(NULL, &node_type));
    assert_int_equal(closes, 1);
    tm_queue_destroy(queue);
}

static void add_bytes(const char *name, size_t objects, size_t bytes, void *total) {
    (void)name, (void)objects;
    *(size_t *)total += bytes;
}

static void a_node_of_two_pointers_takes_them_and_eight_bytes(void **state) {
    (void)state;
    struct node *list = new_list(&node_type, 100000);
    size_t bytes = 0;
    tm_rc_each_type(add_bytes, &bytes);
    assert_int_equal(bytes / 100000, sizeof(struct node) + 8);
    tm_rc_release(list);
}

/* Each object is left dirty, so that the next in its place shows what was not zeroed. */
static void make_dirty_and_release(tm_rc_type *type) {
    unsigned char *object = tm_rc_new(type);
    assert_int_equal((uintptr_t)object % tm_max(type->alignment, 8), 0);
    for (size_t byte = 0; byte < type->size; byte++)
        assert_int_equal(object[byte], 0);
    memset(object, 0xFF, type->size);
    assert_true(tm_rc_is_unique(object) && tm_rc_object_of(object) == object);
    tm_rc_release(object);
}

static void every_size_and_alignment_is_zeroed_and_aligned(void **state) {
    (void)state;
    enum { SIZES = 300, ALIGNMENTS = 5, FLAGS = 3 };
    static const size_t alignments[ALIGNMENTS] = {0, 1, 16, 64, 4096};
    static const size_t flags[FLAGS] = {0, TM_RC_WEAK, TM_RC_OWNED};
    static tm_rc_type types[SIZES * ALIGNMENTS * FLAGS];
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        types[i] = (tm_rc_type){.size = i % SIZES,
                                .alignment = alignments[i / SIZES % ALIGNMENTS],
                                .flags = flags[i / SIZES / ALIGNMENTS]};
        for (int again = 0; again < 3; again++)
            make_dirty_and_release(&types[i]);
    }
}

static void payloads_keep_their_length(void **state) {
    (void)state;
    static const size_t lengths[] = {0, 1, 239, 240, 241, 5000, 100000, 40 << 20};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        char *bytes = tm_rc_new_bytes(lengths[i]);
        assert_int_equal(tm_rc_length(bytes), lengths[i]);
        assert_int_equal(live_objects(), 1);
        if (lengths[i])
            assert_int_equal(bytes[0] | bytes[lengths[i] - 1]++, 0);
        tm_rc_release(bytes);
    }
}

static void impossible_lengths_give_enomem(void **state) {
    (void)state;
    static const size_t lengths[] = {SIZE_MAX, SIZE_MAX - 8, SIZE_MAX / 2, SIZE_MAX / 4 + 1};
    tm_rc_set_budget(1);
    tm_rc_release(new_list(&node_type, 100));
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        errno = 0;
        assert_null(tm_rc_new_refs(lengths[i]));
        assert_int_equal(errno, ENOMEM);
    }
    assert_null(tm_rc_new_bytes(SIZE_MAX));
    assert_int_equal(closes, 100); /* the backlog was given up before failing */
}

/* A container with fields, items and a buffer of its own. */
struct bag {
    void *field, **buffer;
    size_t used;
    void *items[];
};

static bool next_in_bag(void *object, size_t *cursor, void **ref) {
    struct bag *bag = object;
    if (*cursor == bag->used)
        return false;
    *ref = bag->buffer[(*cursor)++];
    return true;
}

static void dispose_of_bag(void *object) { tm_free(((struct bag *)object)->buffer); }

static struct bag *new_bag(size_t length) {
    static tm_rc_type type = {.name = "bag",
                              .size = sizeof(struct bag),
                              .refs = node_refs,
                              .ref_count = 1,
                              .item_size = sizeof(void *),
                              .flags = TM_RC_REF_ITEMS,
                              .next_ref = next_in_bag,
                              .dispose = dispose_of_bag};
    struct bag *bag = tm_rc_new_array(&type, length);
    bag->field = tm_rc_new(&node_type);
    bag->buffer = tm_calloc(length, sizeof(void *));
    for (; bag->used < length; bag->used++) {
        bag->items[bag->used] = tm_rc_new(&node_type);
        bag->buffer[bag->used] = tm_rc_new(&node_type);
    }
    return bag;
}

static void a_wide_object_is_released_eight_references_a_step(void **state) {
    (void)state;
    tm_rc_release_later(new_bag(1000));
    assert_true(tm_rc_drain(1));
    assert_int_equal(tm_rc_backlog(), 1 + 8);
    assert_true(tm_rc_drain(2001 / 8 - 1));
    assert_int_equal(tm_rc_backlog(), 1 + 2000);
    assert_true(tm_rc_drain(1 + 2000));
    assert_int_equal(closes, 2000);
    assert_false(tm_rc_drain(1));
}

/* A tree in which every node has `width` children, to cover each way through bare objects. */
static void *new_bush(tm_rc_type *type, size_t depth) { /* NOLINT(misc-no-recursion) */
    void **node = tm_rc_new(type);
    for (size_t i = 0; depth && i < type->ref_count; i++)
        node[i] = new_bush(type, i == type->ref_count - 1 ? depth - 1 : depth > 1);
    return node;
}

static void a_drain_frees_exactly_its_steps(void **state) {
    (void)state;
    static size_t refs[8];
    static tm_rc_type types[8];
    for (size_t width = 1; width <= 8; width++) {
        refs[width - 1] = (width - 1) * sizeof(void *);
        types[width - 1] =
            (tm_rc_type){.size = width * sizeof(void *), .refs = refs, .ref_count = width};
        void *bush = new_bush(&types[width - 1], 200);
        size_t steps = live_objects();
        tm_rc_release_later(bush);
        for (; steps > 150; steps -= 150)
            assert_true(tm_rc_drain(150));
        assert_true(tm_rc_drain(steps - 1));
        assert_false(tm_rc_drain(1));
    }
}

/* The heap's own steps come on top: a bin that is full gives back one batch. */
static void a_budget_bounds_every_call_and_allocation_pays_the_rest(void **state) {
    (void)state;
    enum { LENGTH = 200000, BUDGET = 100, MOST = 4 * BUDGET + 8 * TM_BATCH };
    tm_rc_type *types[] = {&silent_type, &node_type, &weak_type};
    for (size_t t = 0; t < COUNT_OF(types); t++) {
        struct node *list = new_list(types[t], LENGTH), *fresh = NULL;
        assert_int_equal(tm_rc_set_budget(BUDGET), 0);
        closes = tm_steps = 0;
        tm_rc_release(list);
        assert_in_range(tm_steps, BUDGET, MOST);
        assert_int_equal(closes, types[t]->close ? BUDGET : 0);
        for (size_t i = 0; i < LENGTH / 2; i++) {
            tm_steps = 0;
            fresh = new_node(&silent_type, fresh, NULL);
            assert_in_range(tm_steps, 0, MOST);
        }
        assert_int_equal(tm_rc_backlog(), 0);
        assert_int_equal(tm_rc_set_budget(0), BUDGET);
        tm_rc_release(fresh);
    }
}

static void a_large_allocation_pays_in_proportion(void **state) {
    (void)state;
    struct node *list = new_list(&node_type, 10000);
    tm_rc_set_budget(1);
    tm_rc_release(list);
    void *bytes = tm_rc_new_bytes(8000);
    assert_int_equal(closes, 1 + (8000 + 16) / 8);
    tm_rc_release_later(bytes);
    assert_false(tm_rc_drain(SIZE_MAX));
}

static void without_a_budget_only_a_drain_touches_the_backlog(void **state) {
    (void)state;
    struct node *list = new_list(&node_type, 1000);
    tm_steps = 0;
    tm_rc_release_later(list);
    assert_int_equal(tm_steps, 0);
    assert_int_equal(tm_rc_total_backlog(), 1);
    tm_rc_release(new_list(&node_type, 5));
    assert_int_equal(closes, 5);
    assert_true(tm_rc_drain(0));
    assert_true(tm_rc_drain_until(tm_os_now_ns()));
    assert_int_equal(closes, 5);
    assert_false(tm_rc_drain_until(UINT64_MAX));
    assert_int_equal(closes, 1005);
}

static uint64_t deadline;

static void outlast_the_deadline(void *object) {
    count_close(object);
    while (tm_os_now_ns() < deadline)
        usleep(1000);
}

static void a_drain_stops_at_its_deadline(void **state) {
    (void)state;
    static tm_rc_type slow_type = NODE_TYPE("slow", .close = outlast_the_deadline);
    tm_rc_release_later(new_list(&slow_type, 1000));
    while (!closes)
        assert_true(tm_rc_drain_until(deadline = tm_os_now_ns() + 1000000));
    assert_int_equal(closes, 64);
    assert_false(tm_rc_drain(1000));
}

/* Its one reference is unknown to the library. */
static void release_by_hand(void *object) {
    struct node *node = object;
    size_t before = ++closes;
    assert_int_equal(tm_rc_count(node), 0);
    tm_rc_release(tm_rc_retain(node));
    tm_rc_release(node->right);
    tm_rc_release(tm_rc_new(&silent_type));
    assert_false(tm_rc_drain(10));
    assert_true(tm_rc_collect_cycles() == 0 && errno == EBUSY);
    assert_int_equal(closes, before);
}

static void a_close_may_release_and_allocate_without_nesting(void **state) {
    (void)state;
    static tm_rc_type type = {.size = sizeof(struct node), .close = release_by_hand};
    tm_rc_release(new_list(&type, 200000));
    assert_int_equal(closes, 200000);
}

static void a_weak_reference_dies_with_the_last_strong_one(void **state) {
    (void)state;
    struct node *node = new_node(&weak_type, tm_rc_new(&node_type), NULL);
    assert_true(tm_rc_is_unique(node));
    tm_rc_weak *weak = tm_rc_weak_new(node), *copy = tm_rc_weak_retain(weak);
    assert_false(tm_rc_is_unique(node));
    assert_ptr_equal(tm_rc_weak_upgrade(weak), node);
    tm_rc_release(node);
    tm_rc_release_later(node);
    assert_null(tm_rc_weak_upgrade(weak));
    tm_rc_weak_release(weak);
    tm_rc_drain(SIZE_MAX);
    assert_int_equal(closes, 2);
    assert_null(tm_rc_weak_upgrade(copy));
    tm_rc_weak_release(copy);
}

static void set_count(void *object, uint32_t count) { tm_rc_header(object)->count = count; }

static void counts_saturate(void **state) {
    (void)state;
    struct node *node = new_node(&weak_type, NULL, NULL);
    tm_rc_weak *weak = tm_rc_weak_new(node);
    static const uint32_t highest[] = {INT32_MAX, TM_RC_STUCK - 1};
    for (size_t i = 0; i < 2 * COUNT_OF(highest); i++) {
        set_count(node, highest[i / 2] - 1);
        assert_int_equal(tm_rc_count(tm_rc_retain(node)), highest[i / 2] % TM_RC_ATOMIC);
        assert_ptr_equal(i % 2 ? tm_rc_retain(node) : tm_rc_weak_upgrade(weak), node);
        tm_rc_release(node);
        assert_true(tm_rc_count(node) == SIZE_MAX);
    }
    set_count(node, INT32_MAX);
    assert_int_equal(tm_rc_share(node), 0);
    assert_true(tm_rc_count(node) == SIZE_MAX);
    set_count(node, 1);
    tm_rc_weak_release(weak);
    tm_rc_release(node);
}

static void an_immortal_object_outlasts_releases_collection_and_the_report(void **state) {
    (void)state;
    struct node *node = tm_rc_make_immortal(new_list(&node_type, 2));
    tm_rc_release(node);
    tm_rc_release(new_node(&silent_type, node, node));
    assert_false(tm_rc_is_unique(node));
    assert_int_equal(tm_rc_collect_cycles(), 0);
    int saved = capture_begin();
    tm_rc_report_leaks();
    assert_string_equal(capture_end(saved), "");
    assert_int_equal(closes, 0);
    set_count(node, 1);
    tm_rc_release(node);
}

static void reuse_keeps_the_memory_of_a_unique_object_only(void **state) {
    (void)state;
    struct node *node = new_list(&node_type, 3);
    struct node *other = tm_rc_reuse(tm_rc_retain(node), &silent_type);
    assert_ptr_not_equal(other, node);
    assert_int_equal(closes, 0);
    assert_ptr_equal(tm_rc_reuse(node, &silent_type), node);
    assert_int_equal(closes, 3);
    assert_true(!node->right && tm_rc_is_unique(node) && tm_rc_type_of(node) == &silent_type);
    node->left = other;
    TM_RC_SCOPED struct node *last = tm_rc_reuse(node, &weak_type);
    assert_int_equal(live_objects(), 1);
}

static void end_borrow_of_parent(void *object) { tm_rc_end_borrow(((struct node *)object)->right); }

static void a_child_may_borrow_its_owner(void **state) {
    (void)state;
    static tm_rc_type type = {.size = sizeof(struct node),
                              .refs = node_refs,
                              .ref_count = 1,
                              .close = end_borrow_of_parent,
                              .flags = TM_RC_OWNED};
    struct node *root = tm_rc_new(&type), *last = root;
    for (int i = 0; i < 1000; i++)
        last = last->left = new_node(&type, NULL, tm_rc_borrow(last));
    assert_true(!tm_rc_is_unique(root) && tm_rc_is_unique(last));
    tm_rc_release(root);
}

static void sharing_without_memory_fails_and_changes_nothing(void **state) {
    (void)state;
    struct node *ring = new_list(&node_type, 100000);
    ring->left = tm_rc_retain(ring);
    void *hoard = exhaust();
    assert_true(tm_rc_share(ring) == -1 && errno == ENOMEM);
    assert_int_equal(tm_rc_header(ring->right)->extra, 0);
    assert_int_equal(tm_rc_collect_cycles(), 0);
    give_back(hoard);
    assert_int_equal(tm_rc_share(ring), 0);
    for (struct node *node = ring; node; node = node->right)
        assert_true(tm_rc_is_atomic(tm_rc_header(node)->count));
    tm_rc_release(ring);
    assert_int_equal(tm_rc_collect_cycles(), 100000);
}

static void the_report_shows_types_and_the_fields_of_cycles(void **state) {
    (void)state;
    static const char *const names[] = {"first", "second"};
    static tm_rc_type named_type = NODE_TYPE("named", .ref_names = names);
    for (int i = 0; i < 2; i++) {
        struct node *owner = new_node(&named_type, NULL, NULL), *last = new_list(&node_type, 1);
        void **array = tm_rc_new_refs(1);
        *last = (struct node){owner, NULL};
        array[0] = last;
        owner->right = (void *)array;
    }
    struct node *ring = new_list(&silent_type, 500), *end = ring;
    while (end->right)
        end = end->right;
    end->right = tm_rc_retain(ring);
    int saved = capture_begin();
    assert_int_equal(tm_rc_report_leaks(), 6);
    const char *report = capture_end(saved);
    assert_contains(report, "506 counted objects still alive, 6 kept only by cycles:\n"
                            "tmmalloc:   500 x silent, ");
    assert_contains(report, "2 cycles like this one of 3 objects:\n");
    assert_contains(report, "1 x named, through .second\n");
    assert_contains(report, "1 x refs, through an item\n");
    assert_contains(report, "1 x node, through the field at offset 0\n");
    assert_contains(report, "1 cycle like this one of 500 objects:\n"
                            "tmmalloc:     500 x silent, through");
    tm_rc_release(ring);
    assert_int_equal(tm_rc_collect_cycles(), 506);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RC_TEST(the_last_release_closes_the_whole_structure),
        RC_TEST(null_is_accepted_everywhere),
        RC_TEST(sharing_without_memory_fails_and_changes_nothing),
        RC_TEST(a_node_of_two_pointers_takes_them_and_eight_bytes),
        RC_TEST(every_size_and_alignment_is_zeroed_and_aligned),
        RC_TEST(payloads_keep_their_length),
        RC_TEST(impossible_lengths_give_enomem),
        RC_TEST(a_wide_object_is_released_eight_references_a_step),
        RC_TEST(a_drain_frees_exactly_its_steps),
        RC_TEST(a_budget_bounds_every_call_and_allocation_pays_the_rest),
        RC_TEST(a_large_allocation_pays_in_proportion),
        RC_TEST(without_a_budget_only_a_drain_touches_the_backlog),
        RC_TEST(a_drain_stops_at_its_deadline),
        RC_TEST(a_close_may_release_and_allocate_without_nesting),
        RC_TEST(a_weak_reference_dies_with_the_last_strong_one),
        RC_TEST(counts_saturate),
        RC_TEST(an_immortal_object_outlasts_releases_collection_and_the_report),
        RC_TEST(reuse_keeps_the_memory_of_a_unique_object_only),
        RC_TEST(a_child_may_borrow_its_owner),
        RC_TEST(the_report_shows_types_and_the_fields_of_cycles),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
