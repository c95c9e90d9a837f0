/* release.c: eager, budgeted and queued release, and each thread's backlog.
 *
 * An eager cascade is on its caller's stack, so it leaves the backlog alone. A thread's cache shows
 * the size of its backlog to other threads, as the value of its attachment. */
#include "rc/release.h"

#include "heap/hooks.h"
#include "heap/self.h"
#include "heap/start.h"
#include "os/clock.h"
#include "queue/queue.h"
#include "rc/count.h"
#include "rc/memory.h"
#include "rc/report.h"
#include "rc/turns.h"

enum {
    STEPS_BETWEEN_CLOCKS = 64,
    NESTING_BYTES = 16 << 10, /* of stack, for destructors within destructors: about 100 levels */
};

tm_counter tm_rc_collector_backlog;

void tm_rc_update_quick_cache(void) {
    bool may = !TM_ANNOTATED && !tm_rc_self.owes && !tm_rc_self.is_ending;
    tm_rc_self.quick_cache = may ? tm_self.cache : NULL;
}

static void note_backlog(void) {
    size_t objects = tm_rc_self.backlog.objects;
    tm_rc_self.backlogs_finished += !objects;
    tm_rc_self.owes = objects && tm_rc_self.budget;
    tm_rc_update_quick_cache();
    if (tm_self.cache) /* relaxed: a statistic */
        atomic_store_explicit(&tm_self.cache->attachments[TM_ATTACH_RC], (void *)objects,
                              memory_order_relaxed);
}

/* False where nothing would finish a backlog: in a queue's worker and its like, and once the
 * thread's exit handler has run. */
static bool may_defer(void) {
    if (tm_queue_must_finish)
        return false;
    if (TM_LIKELY(tm_thread_cache()))
        return true;
    if (!tm_self.exited)
        tm_thread_expect_exit();
    return !tm_self.exited;
}

static void move(struct tm_cascade *from, struct tm_cascade *to) {
    to->gives |= from->gives;
    while (from->dead)
        tm_cascade_add(to, tm_rc_take(&from->dead));
}

static size_t steps_for_a_release(void) {
    return tm_rc_self.budget && may_defer() ? tm_rc_self.budget : SIZE_MAX;
}

/* Let start, which takes the first step, work on a cascade of its own. What it leaves is dealt with
 * as by a release. */
TM_INLINE void release_by(void (*start)(struct tm_run_frame *run, void *object), void *object) {
    if (tm_rc_self.running) {
        start(tm_rc_self.running, object);
        return;
    }
    size_t steps = steps_for_a_release();
    struct tm_cascade cascade = {0};
    struct tm_run_frame run;
    tm_cascade_enter(&run, &cascade, steps);
    start(&run, object);
    if (steps == SIZE_MAX)
        tm_cascade_work(&run);
    tm_cascade_leave(&run);
    if (steps != SIZE_MAX) {
        move(&cascade, &tm_rc_self.backlog);
        tm_rc_drain(run.steps);
    }
}

static void add(struct tm_run_frame *run, void *object) { tm_cascade_add(run->cascade, object); }

/* A member that dies must be gone before its owner's earlier members are, so it is closed at once.
 * Only a type within itself can nest without end, and only that is ever put off. */
static bool may_nest(const struct tm_run_frame *run, const struct tm_rc_shape *shape) {
    const struct tm_close_frame *frame = tm_rc_self.closing;
    if (frame && run->steps && frame->stack - (uintptr_t)__builtin_frame_address(0) < NESTING_BYTES)
        return true;
    while (frame && frame->shape != shape)
        frame = frame->outer;
    return !frame;
}

TM_INLINE void destroy_as(struct tm_run_frame *run, void *object, const struct tm_rc_shape *shape) {
    TM_STEP();
    run->steps -= run->steps != 0;
    tm_cascade_close(object, shape);
    tm_cascade_finish(run, object);
}

static void destroy(struct tm_run_frame *run, void *object) {
    destroy_as(run, object, tm_rc_shape_of(object));
}

static void vacate(struct tm_run_frame *run, void *object) {
    tm_cascade_close(object, tm_rc_shape_of(object));
    tm_cascade_release_some(run, object, &(struct tm_rc_cursor){0});
}

void tm_rc_vacate(void *object) { release_by(vacate, object); }

static void free_inert(void *object, const struct tm_rc_shape *shape) {
    TM_STEP();
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_DEAD);
    tm_rc_free(object, shape);
}

static TM_NOINLINE void release_dead(void *object) { release_by(add, object); }

static TM_NOINLINE void release_with_destructor(void *object, const struct tm_rc_shape *shape) {
    struct tm_run_frame *run = tm_rc_self.running;
    if (!run)
        release_by(destroy, object);
    else if (may_nest(run, shape))
        destroy_as(run, object, shape);
    else
        add(run, object);
}

void tm_rc_release_call(void *object) {
    if (!object)
        return;
    const struct tm_rc_shape *shape = tm_rc_admit("release", object);
    if (!tm_rc_drop(object))
        return;
    bool is_eager = !tm_rc_self.running && !tm_rc_self.budget;
    if (is_eager && shape->is_inert)
        free_inert(object, shape);
    else if (is_eager && shape->bare_class && !shape->type.close && tm_cascade_may_be_quick())
        tm_cascade_run_bare(object, shape);
    else if (shape->type.flags & TM_RC_DESTRUCTOR)
        release_with_destructor(object, shape);
    else
        release_dead(object);
}

void tm_rc_release_later(void *object) {
    if (!tm_rc_give_up(object))
        return;
    if ((tm_rc_self.running && tm_rc_self.running->of_queue) || !may_defer()) {
        release_dead(object);
    } else {
        tm_cascade_add(&tm_rc_self.backlog, object);
        note_backlog();
    }
}

size_t tm_rc_set_budget(size_t steps) {
    size_t before = tm_rc_self.budget;
    tm_rc_self.budget = steps;
    note_backlog();
    return before;
}

size_t tm_rc_pay_backlog(size_t steps) {
    steps = tm_cascade_run(&tm_rc_self.backlog, steps);
    note_backlog();
    return steps;
}

bool tm_rc_drain(size_t steps) {
    if (tm_rc_self.running)
        return false;
    while (tm_rc_pay_backlog(steps) == SIZE_MAX && tm_rc_self.backlog.objects)
        tm_turn_pause();
    return tm_rc_self.backlog.objects != 0;
}

bool tm_rc_drain_until(uint64_t deadline_ns) {
    bool more = tm_rc_drain(0);
    while (more && tm_os_now_ns() < deadline_ns)
        more = tm_rc_drain(STEPS_BETWEEN_CLOCKS);
    return more;
}

size_t tm_rc_backlog(void) { return tm_rc_self.backlog.objects; }

/* Without the threads that vanished in a fork. Relaxed: statistics. */
size_t tm_rc_total_backlog(void) {
    size_t total = tm_queue_total_backlog() + tm_read(&tm_rc_collector_backlog);
    unsigned arena;
    for (struct tm_cache *cache = NULL; (cache = tm_cache_next(cache, &arena));)
        if (atomic_load_explicit(&cache->generation, memory_order_relaxed) ==
            tm_current_generation())
            total += (size_t)atomic_load_explicit(&cache->attachments[TM_ATTACH_RC],
                                                  memory_order_relaxed);
    return total;
}

/* The budget goes too, since nothing would pay for what later exit handlers release. */
static void finish_backlog(void) {
    tm_rc_self.budget = 0;
    tm_rc_self.is_ending = true; /* its cache is about to pass to another thread */
    tm_rc_update_quick_cache();
    tm_rc_drain(SIZE_MAX);
}

__attribute__((constructor(102))) static void start(void) {
    if (tm_start_if_bound())
        tm_hook_add(TM_EVENT_THREAD_EXIT, finish_backlog);
}

__attribute__((destructor)) static void stop(void) {
    if (tm_rc_self.backlog.objects) /* never so in a copy of the library that is out of use */
        finish_backlog();
}
