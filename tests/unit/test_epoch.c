/* Epoch reclamation: against a model of who may hold what, and under a lock-free map.
 *
 * The library's calls of syscall() come to __wrap_syscall(), which can deny membarrier(2). */
#include "lifetime.h"
#include "lifetime/epoch.h"
#include "os/barrier.h"
#include "os/text.h"
#include "tmmalloc/rc.h"

#include <sched.h>
#include <semaphore.h>
#include <sys/syscall.h>

static atomic_bool deny_membarrier;
static atomic_int membarrier_calls;

long __real_syscall(long number, ...);
long __wrap_syscall(long number, long a, long b, long c, long d);
long __wrap_syscall(long number, long a, long b, long c, long d) {
    if (number == SYS_membarrier) {
        atomic_fetch_add_explicit(&membarrier_calls, 1, memory_order_relaxed);
        if (deny_membarrier)
            return errno = ENOSYS, -1;
    }
    return __real_syscall(number, a, b, c, d);
}

static tm_epoch_stats epoch_stats(void) {
    tm_epoch_stats stats;
    tm_epoch_get_stats(&stats, sizeof stats);
    return stats;
}

/* True if everything was freed. */
static bool collect_all(void) {
    for (int i = 0; i < 10; i++)
        if (!tm_epoch_collect(SIZE_MAX))
            return true;
    return false;
}

/* A thread that enters and leaves when it is told to ------------------------------------------- */

struct puppet {
    pthread_t thread;
    sem_t go, done;
    void (*order)(void); /* NULL ends the thread */
};

static void *obey(void *argument) {
    struct puppet *puppet = argument;
    for (; sem_wait(&puppet->go), puppet->order; sem_post(&puppet->done))
        puppet->order();
    return NULL;
}

static void start(struct puppet *puppet) {
    sem_init(&puppet->go, 0, 0);
    sem_init(&puppet->done, 0, 0);
    puppet->thread = start_thread(obey, puppet);
}

static void tell(struct puppet *puppet, void (*order)(void)) {
    puppet->order = order;
    sem_post(&puppet->go);
    if (order)
        sem_wait(&puppet->done);
    else
        pthread_join(puppet->thread, NULL);
}

/* The model ------------------------------------------------------------------------------------ */

enum { READERS = 3, ITEMS = 2000 };

static struct item {
    tm_queue_node node;
    unsigned holders; /* a bit for each reader that has been inside ever since the retiring */
    int destroyed;
} items[ITEMS];
static size_t destroyed;

static void destroy_item(tm_queue_node *node) {
    struct item *item = (struct item *)node;
    assert_int_equal(item->holders, 0);
    assert_int_equal(item->destroyed++, 0);
    destroyed++;
}

static void defer_items(size_t count) {
    memset(items, 0, sizeof items);
    destroyed = 0;
    for (size_t i = 0; i < count; i++)
        tm_epoch_defer(&items[i].node, destroy_item);
}

static void model_agrees(void **state) {
    (void)state;
    struct puppet puppets[READERS];
    unsigned depths[READERS] = {0}, inside = 0;
    for (size_t i = 0; i < READERS; i++)
        start(&puppets[i]);
    defer_items(0);
    uint64_t seed = 1;
    for (size_t retired = 0; retired < ITEMS;) {
        size_t choice = random_below(&seed, 100), reader = random_below(&seed, READERS);
        if (choice < 30) {
            items[retired].holders = inside;
            tm_epoch_defer(&items[retired++].node, destroy_item);
        } else if (choice < 65) {
            size_t steps = random_below(&seed, 40), before = destroyed;
            bool more = tm_epoch_collect(steps);
            assert_int_equal(more, destroyed < retired);
            assert_true(destroyed - before <= steps);
        } else if (choice < 79) {
            tell(&puppets[reader], tm_epoch_enter);
            depths[reader]++;
        } else if (choice == 79) {
            tell(&puppets[reader], NULL);
            start(&puppets[reader]);
            depths[reader] = 0;
        } else if (depths[reader]) {
            tell(&puppets[reader], tm_epoch_leave);
            depths[reader]--;
        }
        if (depths[reader]) {
            inside |= 1U << reader;
        } else if (inside & 1U << reader) {
            inside ^= 1U << reader;
            for (size_t i = 0; i < retired; i++)
                items[i].holders &= inside;
        }
        assert_int_equal(epoch_stats().readers, __builtin_popcount(inside));
        assert_int_equal(epoch_stats().backlog, retired - destroyed);
    }
    assert_true(destroyed > ITEMS / 2);
    for (size_t i = 0; i < READERS; i++)
        tell(&puppets[i], NULL);
    for (size_t i = 0; i < ITEMS; i++)
        items[i].holders = 0;
    assert_true(collect_all());
    assert_int_equal(destroyed, ITEMS);
}

/* Single behaviours ---------------------------------------------------------------------------- */

static void a_stalled_reader_shows_and_a_later_one_holds_nothing_back(void **state) {
    (void)state;
    struct puppet stalled;
    start(&stalled);
    tell(&stalled, tm_epoch_enter);
    defer_items(5);
    assert_false(collect_all());
    tm_epoch_enter();
    for (int i = 0; i < 1000 && !epoch_stats().stalled_ms; i++)
        usleep(1000);
    tm_epoch_stats stats = epoch_stats();
    assert_int_equal(stats.backlog, 5);
    assert_int_equal(stats.readers, 2);
    assert_int_equal(stats.stalled_readers, 1);
    assert_true(stats.stalled_ms > 0);
    tell(&stalled, NULL);
    assert_true(collect_all());
    assert_int_equal(epoch_stats().stalled_readers + epoch_stats().stalled_ms, 0);
    tm_epoch_leave();
}

static bool collect_in_child(void *unused) {
    (void)unused;
    bool held = !collect_all() && epoch_stats().readers == 1;
    tm_epoch_leave();
    return held && collect_all() && destroyed == 5;
}

static void a_child_waits_for_its_own_reader_only(void **state) {
    (void)state;
    struct puppet vanishing;
    start(&vanishing);
    tell(&vanishing, tm_epoch_enter);
    tm_epoch_enter();
    defer_items(5);
    assert_false(collect_all());
    const char *errors;
    assert_int_equal(run_in_child(collect_in_child, NULL, &errors), 0);
    tm_epoch_leave();
    assert_false(collect_all());
    tell(&vanishing, NULL);
    assert_true(collect_all());
}

static pthread_key_t late_key;
static void obey_late(void *puppet) { obey(puppet); }

static void *end_at_once(void *puppet) {
    tm_epoch_enter();
    pthread_setspecific(late_key, puppet);
    return NULL;
}

static void a_section_after_the_threads_exit_handler_still_protects(void **state) {
    (void)state;
    pthread_key_create(&late_key, obey_late); /* later than the library's, so it runs later */
    struct puppet late;
    sem_init(&late.go, 0, 0);
    sem_init(&late.done, 0, 0);
    late.thread = start_thread(end_at_once, &late);
    tell(&late, tm_epoch_enter);
    tell(&late, tm_epoch_enter);
    defer_items(1);
    tell(&late, tm_epoch_leave);
    assert_false(collect_all());
    assert_int_equal(epoch_stats().stalled_readers, 1);
    tell(&late, tm_epoch_leave);
    assert_true(collect_all());
    tell(&late, NULL);
}

static void collecting_keeps_to_its_budget(void **state) {
    (void)state;
    tm_steps = tm_system_calls = 0;
    defer_items(ITEMS);
    assert_int_equal(tm_steps, ITEMS);
    assert_int_equal(tm_system_calls + destroyed, 0);
    for (bool more = true; more;) {
        tm_steps = tm_system_calls = 0;
        more = tm_epoch_collect(10);
        assert_in_range(tm_steps, 1, 11);
        assert_in_range(tm_system_calls, 0, 1);
    }
    assert_int_equal(destroyed, ITEMS);
}

static void retiring_alone_keeps_the_backlog_small(void **state) {
    int calls = membarrier_calls;
    tm_heap_route(*state);
    for (int i = 0; i < 20000; i++) {
        assert_true(tm_epoch_retire(tm_malloc(40)));
        assert_true(epoch_stats().backlog < 300);
    }
    tm_heap_route(NULL);
    assert_true(membarrier_calls - calls < 20000 / 100);
    assert_int_equal(stats_of(*state).live_blocks, epoch_stats().backlog);
    assert_true(collect_all());
    assert_int_equal(stats_of(*state).live_blocks, 0);
}

static size_t closed;
static void count_close(void *object) { (void)object, closed++; }

static void a_counted_cascade_waits_for_readers_and_goes_in_steps(void **state) {
    (void)state;
    static const size_t refs[] = {0};
    static tm_rc_type link = {
        .name = "link", .size = sizeof(void *), .refs = refs, .ref_count = 1, .close = count_close};
    void *list = NULL;
    for (int i = 0; i < 1000; i++) {
        void **added = tm_rc_new(&link);
        *added = list;
        list = added;
    }
    assert_int_equal(tm_rc_share(list), 0);
    tm_epoch_enter();
    assert_true(tm_epoch_retire_counted(list));
    assert_false(collect_all());
    assert_true(tm_epoch_retire_counted(tm_rc_retain(list)));
    tm_epoch_leave();
    assert_int_equal(closed, 0);
    for (size_t before = 0; tm_epoch_collect(10); before = closed)
        assert_true(closed - before <= 10);
    assert_int_equal(closed, 1000);
}

static void defer_next(tm_queue_node *node) {
    if (++destroyed < ITEMS)
        tm_epoch_defer(node, defer_next);
    assert_true(tm_epoch_retire(tm_malloc(1)));
    tm_epoch_collect(100);
}

static void a_destructor_may_retire_and_collect(void **state) {
    (void)state;
    defer_items(0);
    tm_epoch_defer(&items[0].node, defer_next);
    while (tm_epoch_collect(100))
        continue;
    assert_int_equal(destroyed, ITEMS);
}

static void count_visit(void *pointer, void *context) {
    assert_in_range((uintptr_t)pointer, (uintptr_t)items, (uintptr_t)&items[99]);
    ++*(int *)context;
}

static void every_retired_entry_can_be_visited(void **state) {
    (void)state;
    defer_items(100);
    tm_epoch_collect(30);
    int visits = 0;
    tm_epoch_each_retired(count_visit, &visits);
    assert_int_equal(visits, 100);
    assert_true(collect_all());
}

static bool retire_without_memory(void *unused) {
    (void)unused;
    void *block = tm_malloc(1);
    tm_option_set("limit", "1M");
    while (tm_malloc(4 * sizeof(void *)))
        continue;
    errno = 0;
    bool refused = !tm_epoch_retire(block) && errno == ENOMEM && !epoch_stats().backlog;
    tm_option_set("limit", "1G");
    return refused && tm_epoch_retire(block) && collect_all();
}

static void leave_unentered(void *unused) { (void)unused, tm_epoch_leave(); }
static void retire_it(void *block) { (void)!tm_epoch_retire(block); }
static void defer_without_destructor(void *node) { tm_epoch_defer(node, NULL); }

static void bad_arguments_and_lack_of_memory_are_reported(void **state) {
    (void)state;
    assert_true(tm_epoch_retire(NULL) && tm_epoch_retire_counted(NULL));
    tm_epoch_defer(NULL, destroy_item);
    assert_int_equal(epoch_stats().backlog, 0);
    assert_aborts(leave_unentered, NULL, "without tm_epoch_enter()");
    assert_aborts(retire_it, items, "invalid pointer");
    assert_aborts(defer_without_destructor, items, "no destructor");
    const char *errors;
    assert_int_equal(run_in_child(retire_without_memory, NULL, &errors), 0);
}

/* A lock-free map of counters, whose buckets are replaced whole ---------------------------------
 */

enum { BUCKETS = 2, KEYS = 8, WORKERS = 4, TURNS = 20000 };

struct bucket {
    long counts[KEYS];
};

static struct bucket *_Atomic map[BUCKETS];
static bool free_at_once;
static atomic_bool saw_a_change;

static void increment(size_t key, bool dawdle) {
    struct bucket *_Atomic *slot = &map[key % BUCKETS], *fresh = tm_malloc(sizeof *fresh), *old;
    tm_epoch_enter();
    do {
        old = atomic_load_explicit(slot, memory_order_acquire);
        *fresh = *old;
        if (dawdle)
            sched_yield();
        if (memcmp(fresh, old, sizeof *old) != 0)
            saw_a_change = true;
        fresh->counts[key / BUCKETS]++;
        dawdle = false;
    } while (!atomic_compare_exchange_strong(slot, &old, fresh));
    tm_epoch_leave();
    if (free_at_once)
        tm_free(old);
    else if (!tm_epoch_retire(old))
        abort();
}

static void *work(void *unused) {
    for (size_t turn = 0; turn < TURNS; turn++) {
        increment(turn % (BUCKETS * KEYS), turn % 101 == 0);
        if (turn % 64 == 0)
            tm_epoch_collect(200);
    }
    return unused;
}

static bool stress(void *unused) {
    for (size_t i = 0; i < BUCKETS; i++)
        map[i] = tm_calloc(1, sizeof(struct bucket));
    pthread_t threads[WORKERS];
    for (size_t i = 0; i < WORKERS; i++)
        threads[i] = start_thread(work, unused);
    for (size_t i = 0; i < WORKERS; i++)
        pthread_join(threads[i], NULL);
    bool exact = true;
    for (size_t key = 0; key < BUCKETS * KEYS; key++)
        exact &= map[key % BUCKETS]->counts[key / BUCKETS] == WORKERS * TURNS / (BUCKETS * KEYS);
    if (saw_a_change)
        tm_warn("a bucket changed under its reader");
    return exact && !saw_a_change && collect_all();
}

static void the_map_survives(void **state) { assert_true(stress(state)); }

static void the_map_fails_if_buckets_are_freed_at_once(void **state) {
    const char *errors;
    free_at_once = true;
    int status = run_in_child(stress, state, &errors);
    free_at_once = false;
    assert_int_not_equal(status, 0);
#if defined(__SANITIZE_THREAD__)
    assert_contains(errors, "ThreadSanitizer: data race");
#else
    /* AddressSanitizer sees nothing if the block is in use again by the time the reader looks. */
    if (!strstr(errors, "ERROR: AddressSanitizer: "))
        assert_contains(errors, "a bucket changed under its reader");
#endif
}

static bool collects_here(void *unused) { return (void)unused, collect_all(); }

static atomic_bool forks_are_over;

/* ThreadSanitizer takes a thread that had ended unjoined before the fork for the child's leak. */
static void *work_and_stay(void *unused) {
    work(unused);
    while (!forks_are_over)
        usleep(1000);
    return unused;
}

static void a_fork_at_any_moment_leaves_a_child_that_collects(void **state) {
    pthread_t threads[] = {start_thread(work_and_stay, state), start_thread(work_and_stay, state)};
    for (int i = 0; i < 20; i++) {
        const char *errors;
        int status = run_in_child(collects_here, NULL, &errors);
        assert_string_equal(errors, "");
        assert_int_equal(status, 0);
    }
    forks_are_over = true;
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    assert_true(collect_all());
}

/* Other kernels. These come first: the library asks only once. --------------------------------- */

static bool stress_without_membarrier(void *unused) {
    deny_membarrier = true;
    return stress(unused) && membarrier_calls <= WORKERS;
}

static void the_map_survives_without_membarrier(void **state) {
    assert_int_equal(membarrier_calls, 0);
    const char *errors;
    assert_int_equal(run_in_child(stress_without_membarrier, state, &errors), 0);
    assert_string_equal(errors, "");
}

static void nothing_is_lost_while_membarrier_is_refused(void **state) {
    (void)state;
    if (!tm_os_has_barrier())
        skip();
    defer_items(3);
    deny_membarrier = true;
    int saved = capture_begin();
    bool collected = collect_all();
    deny_membarrier = false;
    assert_string_equal(
        capture_end(saved),
        "tmmalloc: retired blocks cannot be freed: the kernel now refuses membarrier(2)\n");
    assert_false(collected);
    assert_true(collect_all());
    assert_int_equal(destroyed, 3);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_map_survives_without_membarrier),
        cmocka_unit_test(nothing_is_lost_while_membarrier_is_refused),
        cmocka_unit_test(model_agrees),
        cmocka_unit_test(a_stalled_reader_shows_and_a_later_one_holds_nothing_back),
        cmocka_unit_test(a_child_waits_for_its_own_reader_only),
        cmocka_unit_test(a_section_after_the_threads_exit_handler_still_protects),
        cmocka_unit_test(collecting_keeps_to_its_budget),
        test_with_heap(retiring_alone_keeps_the_backlog_small),
        cmocka_unit_test(a_counted_cascade_waits_for_readers_and_goes_in_steps),
        cmocka_unit_test(a_destructor_may_retire_and_collect),
        cmocka_unit_test(every_retired_entry_can_be_visited),
        cmocka_unit_test(bad_arguments_and_lack_of_memory_are_reported),
        cmocka_unit_test(the_map_survives),
        cmocka_unit_test(the_map_fails_if_buckets_are_freed_at_once),
        cmocka_unit_test(a_fork_at_any_moment_leaves_a_child_that_collects),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
