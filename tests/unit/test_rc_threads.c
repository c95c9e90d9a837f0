/* test_rc_threads.c: shared counts, weak upgrades, queues, thread exit and fork. */
#include "base/handoff.h"
#include "heap/self.h"
#include "rc/cascade.h"
#include "rc/object.h"
#include "rc_nodes.h"
#include "tmmalloc.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

enum { THREADS = 4, MANY = 20000 };

static tm_rc_type silent_type = NODE_TYPE("silent");
static tm_queue *queue;

static void in_threads(void *(*body)(void *), void *argument) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, body, argument), 0);
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
}

static void *walk_and_release(void *list) {
    for (struct node *node = list, *next; node; node = next) {
        next = tm_rc_retain(node->right);
        tm_rc_release(new_node(&silent_type, node, NULL));
    }
    return NULL;
}

static void threads_share_a_structure_and_the_last_frees_it(void **state) {
    (void)state;
    struct node *list = new_list(&node_type, MANY);
    assert_int_equal(tm_rc_share(list), 0);
    for (int i = 1; i < THREADS; i++)
        tm_rc_retain(list);
    in_threads(walk_and_release, list);
    assert_int_equal(closes, MANY);
}

struct target {
    bool closed; /* not atomic: the count alone must order its readers before the close */
};

static struct target *targets[MANY];
static tm_rc_weak *weaks[MANY];
static _Atomic size_t roles, upgraders_at, closed_targets_seen;

static void close_target(void *object) {
    ((struct target *)object)->closed = true;
    closes++;
}

/* The first thread releases each target while the others keep upgrading it. */
static void *release_or_upgrade(void *unused) {
    bool releases = roles++ == 0;
    for (size_t i = 0; i < MANY; i++) {
        if (releases) {
            while (upgraders_at < i)
                sched_yield();
            (void)tm_rc_is_unique(targets[i]);
            tm_rc_release(targets[i]);
            continue;
        }
        if (upgraders_at < i)
            upgraders_at = i;
        for (int tries = 0; tries < 20; tries++) {
            TM_RC_SCOPED struct target *target = tm_rc_weak_upgrade(weaks[i]);
            if (target && target->closed)
                closed_targets_seen++;
        }
        tm_rc_weak_release(weaks[i]);
    }
    if (!releases)
        upgraders_at = MANY - 1;
    return unused;
}

static void an_upgrade_races_safely_with_the_last_release(void **state) {
    (void)state;
    static tm_rc_type type = {
        .size = sizeof(struct target), .close = close_target, .flags = TM_RC_WEAK};
    for (size_t i = 0; i < MANY; i++) {
        assert_int_equal(tm_rc_share(targets[i] = tm_rc_new(&type)), 0);
        for (int thread = 1; thread < THREADS; thread++)
            weaks[i] = tm_rc_weak_new(targets[i]);
    }
    in_threads(release_or_upgrade, NULL);
    assert_int_equal(closes, MANY);
    assert_int_equal(closed_targets_seen, 0);
}

static pthread_key_t late_key;

/* By now the thread's cache may be another's. */
static void release_late(void *object) {
    tm_rc_release_later(new_node(&node_type, object, NULL));
    if (tm_rc_self.quick_cache != tm_self.cache && tm_rc_self.quick_cache)
        abort();
}

static void *leave_work_behind(void *unused) {
    tm_rc_release_later(new_list(&node_type, 1000));
    pthread_setspecific(late_key, new_list(&node_type, 10));
    struct node *list = new_list(&node_type, 1000);
    tm_rc_set_budget(1);
    tm_rc_release(list);
    return unused;
}

static void an_ending_thread_finishes_its_backlog(void **state) {
    (void)state;
    pthread_key_create(&late_key, release_late);
    in_threads(leave_work_behind, NULL);
    assert_int_equal(closes, THREADS * 2011);
}

static void *use_new_types(void *types) {
    for (size_t i = 0; i < 1000; i++)
        tm_rc_release(tm_rc_new((tm_rc_type *)types + i));
    return NULL;
}

static void threads_race_to_the_first_use_of_a_type(void **state) {
    (void)state;
    static tm_rc_type types[1000];
    for (size_t i = 0; i < COUNT_OF(types); i++)
        types[i] = node_type;
    in_threads(use_new_types, types);
    assert_int_equal(closes, THREADS * 1000);
}

/* Queues --------------------------------------------------------------------------------------- */

struct message {
    tm_queue_node node;
    size_t worth;
};

static void destroy_message(tm_queue_node *node) {
    closes += ((struct message *)node)->worth;
    tm_free(node);
}

static tm_queue_node *new_message(void) {
    struct message *message = tm_malloc(sizeof *message);
    message->worth = 1;
    return &message->node;
}

static void a_push_is_one_step_and_a_drain_keeps_to_its_steps(void **state) {
    (void)state;
    queue = tm_queue_create();
    void *list = new_list(&node_type, 100), *message = new_message(), *block = tm_malloc(1 << 26);
    tm_steps = tm_system_calls = 0;
    tm_rc_release_to(queue, tm_rc_retain(list));
    tm_rc_release_to(queue, list);
    tm_queue_push(queue, message, destroy_message);
    tm_queue_free(queue, block);
    tm_queue_push(queue, NULL, destroy_message);
    tm_queue_free(queue, NULL);
    assert_int_equal(tm_steps, 3);
    assert_int_equal(tm_system_calls + closes, 0);
    assert_int_equal(tm_queue_backlog(queue), 3);
    assert_int_equal(tm_rc_total_backlog(), 3);
    for (int step = 0; step < 101; step++)
        assert_true(tm_queue_drain(queue, 1));
    assert_int_equal(tm_queue_backlog(queue), 1);
    assert_false(tm_queue_drain(queue, 1));
    assert_int_equal(closes, 101);
    tm_queue_destroy(queue);
    tm_queue_destroy(NULL);
}

static void push_again(tm_queue_node *node) {
    tm_queue_push(queue, node, destroy_message);
    tm_rc_release_to(queue, new_list(&node_type, 10));
}

static void destroying_a_queue_drains_what_its_destructors_push(void **state) {
    (void)state;
    queue = tm_queue_create();
    tm_queue_push(queue, new_message(), push_again);
    tm_queue_destroy(queue);
    assert_int_equal(closes, 11);
}

static void *push_and_drain(void *shared) {
    for (int i = 0; i < MANY; i++) {
        tm_rc_release_to(queue, new_node(&node_type, tm_rc_retain(shared), tm_rc_new_bytes(9)));
        tm_queue_push(queue, new_message(), destroy_message);
        tm_queue_free(queue, tm_malloc(1));
        if (i % 100 == 0)
            tm_queue_drain(queue, 50);
    }
    return NULL;
}

static void a_worker_finishes_what_many_threads_push(void **state) {
    (void)state;
    queue = tm_queue_create();
    TM_RC_SCOPED void *shared = tm_rc_new_bytes(1);
    assert_int_equal(tm_rc_share(shared), 0);
    assert_true(tm_queue_start_worker(queue, 0) == -1 && errno == EINVAL);
    assert_int_equal(tm_queue_start_worker(queue, 1), 0);
    assert_true(tm_queue_start_worker(queue, 1) == -1 && errno == EBUSY);
    in_threads(push_and_drain, shared);
    while (tm_queue_backlog(queue))
        usleep(1000);
    assert_int_equal(closes, 2 * THREADS * MANY);
    assert_int_equal(tm_rc_count(shared), 1);
    tm_rc_release_to(queue, new_list(&node_type, MANY));
    tm_queue_destroy(queue);
    assert_int_equal(closes, (2 * THREADS + 1) * MANY);
}

static void a_pusher_stopped_half_way_holds_back_no_later_entry(void **state) {
    (void)state;
    queue = tm_queue_create();
    struct node *stopped = new_list(&node_type, 1);
    tm_rc_release_to(queue, stopped);
    tm_rc_header(stopped)->count = TM_RC_DEAD + tm_current_generation();
    for (size_t i = 1; i <= 10; i++) {
        tm_rc_release_to(queue, new_list(&node_type, 1));
        assert_true(tm_queue_drain(queue, 100));
        assert_int_equal(closes, i);
    }
    tm_rc_link(stopped, NULL, __ATOMIC_RELAXED);
    assert_false(tm_queue_drain(queue, 100));
    tm_queue_destroy(queue);
}

static _Atomic int stage;

static void wait_for_the_fork(void *object) {
    (void)object;
    for (stage = 1; stage == 1;)
        usleep(1000);
}

static void a_child_takes_over_a_queue_whose_worker_vanished(void **state) {
    (void)state;
    static tm_rc_type type = NODE_TYPE("slow", .close = wait_for_the_fork);
    queue = tm_queue_create();
    assert_int_equal(tm_queue_start_worker(queue, 1), 0);
    tm_rc_release_to(queue, tm_rc_new(&type));
    while (!stage)
        usleep(1000);
    tm_rc_release_to(queue, new_list(&node_type, 7));
    pid_t child = fork();
    if (!child) {
        while (tm_queue_drain(queue, 2))
            continue;
        tm_queue_destroy(queue);
        _exit((int)closes);
    }
    int status;
    waitpid(child, &status, 0);
    stage = 2;
    tm_queue_destroy(queue);
    assert_true(WIFEXITED(status) && WEXITSTATUS(status) == 7);
    assert_int_equal(closes, 7);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RC_TEST(threads_share_a_structure_and_the_last_frees_it),
        RC_TEST(an_upgrade_races_safely_with_the_last_release),
        RC_TEST(an_ending_thread_finishes_its_backlog),
        RC_TEST(threads_race_to_the_first_use_of_a_type),
        RC_TEST(a_push_is_one_step_and_a_drain_keeps_to_its_steps),
        RC_TEST(destroying_a_queue_drains_what_its_destructors_push),
        RC_TEST(a_worker_finishes_what_many_threads_push),
        RC_TEST(a_pusher_stopped_half_way_holds_back_no_later_entry),
        RC_TEST(a_child_takes_over_a_queue_whose_worker_vanished),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
