/* test_rc_together.c: where the features of counted objects meet: budgets, queues, routes, forks,
 * epochs, and types that come and go. */
#include "isolated.h"
#include "pool/compiler.h"
#include "rc_nodes.h"
#include "tmmalloc/epoch.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/stats.h"

#include <errno.h>
#include <sched.h>

static tm_rc_type silent_type = NODE_TYPE("silent");
static tm_queue *queue;

static size_t live_bytes(tm_heap *heap) {
    tm_stats stats;
    tm_get_stats(heap, &stats, sizeof stats);
    return stats.live_bytes;
}

static void wait_for_the_queue(void) {
    while (tm_queue_backlog(queue))
        usleep(200);
}

/* Paying under a budget ------------------------------------------------------------------------ */

enum { ITEMS = 4000, ITEM_BYTES = 64 };
static size_t vectors;

static bool next_of_many(void *object, size_t *cursor, void **ref) {
    (void)object;
    *ref = NULL;
    return ++*cursor <= ITEMS;
}

static void free_storage(void *object) {
    tm_free(*(void **)object);
    vectors--;
}

static void dead_containers_do_not_pile_up(void **state) {
    (void)state;
    static tm_rc_type type = {
        .size = sizeof(void *), .next_ref = next_of_many, .dispose = free_storage};
    tm_rc_set_budget(10);
    for (int in_this_heap = 0; in_this_heap < 2; in_this_heap++) {
        for (int i = 0; i < 1500; i++, vectors++) {
            void **vector = tm_rc_new(&type);
            *vector = in_this_heap ? tm_malloc(ITEMS * ITEM_BYTES) : NULL;
            tm_rc_release(vector);
            assert_in_range(vectors + 1, 0, in_this_heap ? 128 : ITEMS / 8);
        }
        tm_rc_drain(SIZE_MAX);
    }
}

static void one_large_allocation_pays_a_share_and_many_pay_it_all(void **state) {
    (void)state;
    enum { LENGTH = 128 << 10 };
    struct node *list = new_list(&node_type, 100000);
    tm_rc_set_budget(100);
    tm_rc_release(list);
    tm_rc_release_later(tm_rc_new_bytes(8 << 20));
    assert_int_equal(closes, 100 + 1024);
    for (int i = 0; i < 200; i++) {
        tm_rc_release(tm_rc_new_refs(LENGTH));
        assert_in_range(live_bytes(NULL), 0, 32 * LENGTH * sizeof(void *) + (8 << 20));
    }
    tm_rc_drain(SIZE_MAX);
}

/* Handing over --------------------------------------------------------------------------------- */

enum { REFS = SCALED(160000) };

/* Its left is an array whose references no type lists. */
static void release_by_hand(void *object) {
    void **refs = (void **)((struct node *)object)->left;
    for (size_t i = 0; i < 100; i++)
        tm_rc_release(refs[i]);
    tm_free(refs);
}

static void *new_holder(void *target, bool by_hand) {
    static tm_rc_type type = {.size = sizeof(struct node),
                              .refs = node_refs + 1,
                              .ref_count = 1,
                              .close = release_by_hand};
    void **holder = by_hand ? NULL : tm_rc_new_refs(REFS), **refs = holder;
    for (size_t i = 0; i < REFS; i++) {
        if (by_hand && i % 100 == 0)
            holder = (void **)new_node(&type, refs = tm_malloc(100 * sizeof *refs), holder);
        refs[by_hand ? i % 100 : i] = tm_rc_retain(target);
    }
    return holder;
}

static void hand_over_left(void *object) {
    tm_rc_release_to(queue, ((struct node *)object)->left);
    usleep(1500); /* long enough for the worker to begin */
}

static void a_queue_takes_turns_with_the_cascade_that_gave_it_work(void **state) {
    (void)state;
    static tm_rc_type giver_type = {.size = sizeof(struct node),
                                    .refs = node_refs + 1,
                                    .ref_count = 1,
                                    .close = hand_over_left};
    queue = tm_queue_create();
    assert_int_equal(tm_queue_start_worker(queue, 1), 0);
    for (size_t round = 0; round < 12; round++) {
        void *target = tm_rc_new(&node_type);
        void *a = new_holder(target, round % 2), *b = new_holder(target, round % 2);
        tm_rc_release(target);
        if (round % 3 == 0) {
            tm_rc_release(new_node(&giver_type, a, b));
        } else {
            tm_rc_release_later(a);
            tm_rc_release_to(queue, b);
            if (round % 3 == 1) /* the queue does not depend on the backlog's end */
                wait_for_the_queue();
            while (tm_rc_drain(10))
                continue;
        }
        wait_for_the_queue();
        assert_int_equal(closes, round + 1);
    }
    tm_queue_destroy(queue);
}

static void release_left_later(void *object) { tm_rc_release_later(((struct node *)object)->left); }

static void release_list_later(tm_queue_node *node) {
    tm_queue_node_free(queue, node);
    tm_rc_set_budget(1);
    tm_rc_release(new_list(&node_type, 5));
    tm_rc_release_later(new_list(&node_type, 5));
}

static void what_a_queue_releases_later_is_done_with_it(void **state) {
    (void)state;
    static tm_rc_type type = {.size = sizeof(struct node), .close = release_left_later};
    for (int worker = 0; worker < 2; worker++) {
        queue = tm_queue_create();
        closes = 0;
        tm_rc_release_to(queue, new_node(&type, new_list(&node_type, 10), NULL));
        assert_false(tm_queue_drain(queue, 100));
        assert_int_equal(closes, 10);
        tm_queue_push(queue, tm_queue_node_new(queue, sizeof(tm_queue_node), 8),
                      release_list_later);
        if (worker && tm_queue_start_worker(queue, 1) == 0)
            wait_for_the_queue();
        tm_queue_destroy(queue);
        assert_int_equal(closes, 20);
    }
}

static void a_queue_has_nodes_ready_and_then_asks_the_heap(void **state) {
    (void)state;
    queue = tm_queue_create();
    void *nodes[200];
    for (int round = 0; round < 3; round++) {
        tm_steps = tm_system_calls = 0;
        for (size_t i = 0; i < COUNT_OF(nodes); i++) {
            assert_true(i > 128 || tm_steps + tm_system_calls == 0);
            nodes[i] = memset(tm_queue_node_new(queue, 128, 64), (int)i, 128);
            assert_int_equal((uintptr_t)nodes[i] % 64, 0);
        }
        for (size_t i = 0; i < COUNT_OF(nodes); i++) {
            assert_int_equal(((unsigned char *)nodes[i])[127], i);
            tm_queue_node_free(queue, nodes[i]);
        }
    }
    assert_true(!tm_queue_node_new(queue, 16, 24) && errno == EINVAL);
    assert_true(!tm_queue_node_new(queue, SIZE_MAX, 8) && errno == ENOMEM);
    tm_queue_node_free(queue, NULL);
    tm_queue_destroy(queue);
}

/* Forks ---------------------------------------------------------------------------------------- */

static _Atomic int stage;

static void wait_for_leave(void *unused) {
    (void)unused;
    for (stage = 1; stage == 1;)
        usleep(200);
}

static void wait_in_node(tm_queue_node *node) { wait_for_leave(node); }

static void *wait_with_a_backlog(void *unused) {
    tm_rc_release_later(tm_rc_new(&silent_type));
    wait_for_leave(NULL);
    return unused;
}

static void find_no_backlog(void) { assert_int_equal(tm_rc_total_backlog(), 0); }

static void a_child_does_not_count_a_vanished_threads_backlog(void **state) {
    (void)state;
    stage = 0;
    pthread_t thread = start_thread(wait_with_a_backlog, NULL);
    while (!stage)
        usleep(200);
    size_t in_parent = tm_rc_total_backlog();
    int status = status_of_child(find_no_backlog);
    stage = 2;
    join_thread(thread);
    assert_true(in_parent == 1 && status == 0);
}

static void empty_the_queue(void) {
    tm_rc_release_to(queue, new_list(&node_type, 3));
    while (tm_queue_drain(queue, 2))
        continue;
    assert_int_equal(tm_queue_backlog(queue) + tm_rc_total_backlog(), 0);
    assert_int_equal(tm_rc_collect_cycles(), 0);
    assert_int_equal(closes, 10);
}

static void a_childs_queue_forgets_what_the_worker_had_in_hand(void **state) {
    (void)state;
    static tm_rc_type type = NODE_TYPE("slow", .close = wait_for_leave);
    static tm_queue_node node;
    for (int counted = 0; counted < 2; counted++) {
        queue = tm_queue_create();
        closes = 0;
        stage = 0;
        assert_int_equal(tm_queue_start_worker(queue, 1), 0);
        if (counted)
            tm_rc_release_to(queue, tm_rc_new(&type));
        else
            tm_queue_push(queue, &node, wait_in_node);
        while (!stage)
            usleep(200);
        tm_rc_release_to(queue, new_list(&node_type, 7));
        int status = status_of_child(empty_the_queue);
        stage = 2;
        tm_queue_destroy(queue);
        assert_int_equal(status, 0);
    }
}

/* Routes --------------------------------------------------------------------------------------- */

static void *logs[8];
static size_t logged;

static void log_close(void *unused) { (void)unused, logs[logged++] = tm_malloc(100); }
static void log_node(tm_queue_node *node) { log_close(node); }
static void destroy_heap(void *object) { tm_heap_destroy(*(tm_heap **)object); }

static void callbacks_run_outside_the_route(void **state) {
    (void)state;
    static tm_rc_type type = NODE_TYPE("host", .close = log_close);
    static tm_rc_type owner_type = {.size = sizeof(tm_heap *), .close = destroy_heap};
    static tm_queue_node nodes[2];
    tm_heap *heap = tm_heap_create();
    queue = tm_queue_create();
    tm_heap_route(heap);
    tm_rc_release(tm_rc_reuse(tm_rc_new(&type), &type));
    tm_rc_release_later(tm_rc_new(&type));
    struct node *cycle = tm_rc_new(&type);
    cycle->left = cycle;
    tm_rc_collect_cycles();
    tm_rc_release_to(queue, tm_rc_new(&type));
    tm_queue_push(queue, &nodes[0], log_node);
    tm_queue_destroy(queue);
    tm_epoch_defer(&nodes[1], log_node);
    while (tm_epoch_collect(100))
        continue;
    assert_true(logged == 7 && live_bytes(heap) == 0);
    assert_ptr_equal(tm_heap_route(heap), heap);
    tm_heap **owner = tm_rc_new(&owner_type);
    *owner = heap;
    tm_rc_release(owner);
    assert_null(tm_heap_route(NULL));
    while (logged)
        tm_free(logs[--logged]);
}

/* Epochs --------------------------------------------------------------------------------------- */

static void *collect_epochs(void *unused) {
    while (tm_epoch_collect(100))
        sched_yield();
    return unused;
}

static void an_epoch_entry_remains_until_its_destructor_returns(void **state) {
    (void)state;
    static tm_queue_node node;
    stage = 0;
    tm_epoch_defer(&node, wait_in_node);
    pthread_t thread = start_thread(collect_epochs, NULL);
    while (!stage)
        usleep(200);
    bool remains = tm_epoch_collect(100);
    stage = 2;
    join_thread(thread);
    assert_true(remains && !tm_epoch_collect(100));
}

static void few_large_blocks_wait_in_an_epoch(void **state) {
    (void)state;
    enum { SIZE = 2 << 20 };
    size_t before = live_bytes(NULL);
    for (int i = 0; i < 200; i++) {
        if (i < 50) {
            assert_true(tm_epoch_retire(tm_malloc(SIZE)));
        } else {
            void *object = i < 150 ? tm_rc_new_bytes(SIZE) : tm_rc_new_refs(SIZE / sizeof(void *));
            object = i < 100 || i >= 150 ? object : new_node(&silent_type, object, NULL);
            assert_true(tm_rc_share(object) == 0 && tm_epoch_retire_counted(object));
        }
        assert_in_range(live_bytes(NULL), 0, before + 5 * SIZE);
    }
    collect_epochs(NULL);
}

/* Types ---------------------------------------------------------------------------------------- */

static void a_type_is_not_read_after_its_first_use(void **state) {
    (void)state;
    struct {
        tm_rc_type type;
        size_t refs[20];
        const char *ref_names[20];
        char name[8];
    } class = {{class.name, sizeof class.refs, class.refs, 20, count_close, class.ref_names,
                .flags = TM_RC_WEAK},
               .ref_names = {class.name},
               .name = "point"};
    for (size_t i = 0; i < 20; i++)
        class.refs[i] = i * sizeof(void *);
    void **point = tm_rc_new(&class.type);
    tm_rc_weak *weak = tm_rc_weak_new(point[0] = point);
    memset(&class, 0xDD, sizeof class);
    int saved = capture_begin();
    tm_rc_report_leaks();
    assert_contains(capture_end(saved), "1 x point, through .point");
    assert_true(tm_rc_collect_cycles() == 1 && closes == 1 && !tm_rc_weak_upgrade(weak));
    tm_rc_weak_release(weak);
}

static void types_that_are_gone_make_room(void) {
    enum { TYPES = 70000 };
    tm_rc_type *types = tm_calloc(TYPES, sizeof *types);
    static const tm_rc_type model = NODE_TYPE("first", .close = count_close, .flags = TM_RC_WEAK);
    types[0] = model;
    void *survivor = new_list(types, 2), *dead = tm_rc_new(types);
    tm_rc_weak *weak = tm_rc_weak_new(dead);
    tm_rc_release(dead);
    for (size_t i = 0; i < 2 * TYPES; i++) { /* first retired, and then replaced in place */
        tm_rc_type *type = &types[i < TYPES ? i : i % 3];
        *type = (tm_rc_type){.name = "later", .size = 8 + i % 100};
        void *object = tm_rc_new(type);
        assert_ptr_equal(tm_rc_type_of(object), type);
        tm_rc_release(object);
        tm_rc_retire_type(i < TYPES ? type : NULL);
    }
    tm_rc_release(survivor);
    tm_rc_weak_release(weak);
    assert_true(closes == 3 && live_objects() == 0);

    int saved = capture_begin();
    size_t made = 3;
    for (void *object; made < TYPES && (object = tm_rc_new(&types[made])); made++)
        tm_rc_release(object);
    assert_int_equal(errno, ENOMEM);
    assert_contains(capture_end(saved), "the limit is 65535 types at a time");
    assert_in_range(made, 65500, 65535);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(types_that_are_gone_make_room),
        RC_TEST(dead_containers_do_not_pile_up),
        RC_TEST(one_large_allocation_pays_a_share_and_many_pay_it_all),
        RC_TEST(a_queue_takes_turns_with_the_cascade_that_gave_it_work),
        RC_TEST(what_a_queue_releases_later_is_done_with_it),
        RC_TEST(a_queue_has_nodes_ready_and_then_asks_the_heap),
        RC_TEST(a_childs_queue_forgets_what_the_worker_had_in_hand),
        RC_TEST(a_child_does_not_count_a_vanished_threads_backlog),
        RC_TEST(callbacks_run_outside_the_route),
        RC_TEST(an_epoch_entry_remains_until_its_destructor_returns),
        RC_TEST(few_large_blocks_wait_in_an_epoch),
        RC_TEST(a_type_is_not_read_after_its_first_use),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
