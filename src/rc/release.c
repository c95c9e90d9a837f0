/* release.c: eager, budgeted and queued release, and each thread's backlog.
 *
 * An eager cascade is on its caller's stack, so it leaves the backlog alone. A thread's cache shows
 * the size of its backlog to other threads, as the value of its attachment. */
#include "rc/release.h"

#include "heap/hooks.h"
#include "heap/start.h"
#include "heap/thread.h"
#include "os/clock.h"
#include "queue/queue.h"
#include "rc/count.h"
#include "rc/report.h"

enum { STEPS_BETWEEN_CLOCKS = 64 };

static void note_backlog(void) {
    size_t objects = tm_rc_self.backlog.objects;
    tm_rc_self.owes = objects && tm_rc_self.budget;
    if (tm_self.cache) /* relaxed: a statistic */
        atomic_store_explicit(&tm_self.cache->attachments[TM_ATTACH_RC], (void *)objects,
                              memory_order_relaxed);
}

/* False once the thread's exit handler has run, since nothing would finish a backlog. */
static bool may_defer(void) {
    if (TM_LIKELY(tm_thread_cache()))
        return true;
    if (!tm_self.exited)
        tm_thread_expect_exit();
    return !tm_self.exited;
}

static void move(struct tm_cascade *from, struct tm_cascade *to) {
    while (from->dead)
        tm_cascade_add(to, tm_rc_take(&from->dead));
}

void tm_rc_bury(struct tm_cascade *cascade) {
    if (tm_rc_self.running) {
        move(cascade, tm_rc_self.running);
    } else if (tm_rc_self.budget && may_defer()) {
        move(cascade, &tm_rc_self.backlog);
        tm_rc_drain(tm_rc_self.budget);
    } else {
        tm_cascade_run(cascade, SIZE_MAX);
    }
}

TM_INLINE void bury_one(void *object) {
    struct tm_cascade cascade = {0};
    tm_cascade_add(&cascade, object);
    tm_rc_bury(&cascade);
}

void tm_rc_release_call(void *object) {
    if (tm_rc_give_up(object))
        bury_one(object);
}

void tm_rc_release_later(void *object) {
    if (!tm_rc_give_up(object))
        return;
    if (may_defer()) {
        tm_cascade_add(&tm_rc_self.backlog, object);
        note_backlog();
    } else {
        bury_one(object);
    }
}

size_t tm_rc_set_budget(size_t steps) {
    size_t before = tm_rc_self.budget;
    tm_rc_self.budget = steps;
    note_backlog();
    return before;
}

bool tm_rc_drain(size_t steps) {
    if (tm_rc_self.running)
        return false;
    tm_cascade_run(&tm_rc_self.backlog, steps);
    note_backlog();
    return tm_rc_self.backlog.objects != 0;
}

bool tm_rc_drain_until(uint64_t deadline_ns) {
    bool more = tm_rc_drain(0);
    while (more && tm_os_now_ns() < deadline_ns)
        more = tm_rc_drain(STEPS_BETWEEN_CLOCKS);
    return more;
}

size_t tm_rc_backlog(void) { return tm_rc_self.backlog.objects; }

size_t tm_rc_total_backlog(void) {
    size_t total = tm_queue_total_backlog();
    unsigned arena;
    for (struct tm_cache *cache = NULL; (cache = tm_thread_next_cache(cache, &arena));)
        total +=
            (size_t)atomic_load_explicit(&cache->attachments[TM_ATTACH_RC], memory_order_relaxed);
    return total;
}

/* The budget goes too, since nothing would pay for what later exit handlers release. */
static void finish_backlog(void) {
    tm_rc_self.budget = 0;
    tm_rc_drain(SIZE_MAX);
}

__attribute__((constructor)) static void start(void) {
    if (tm_start_if_bound())
        tm_hook_add(TM_EVENT_THREAD_EXIT, finish_backlog);
}

__attribute__((destructor)) static void stop(void) {
    if (tm_rc_self.backlog.objects) /* never so in a copy of the library that is out of use */
        finish_backlog();
}
