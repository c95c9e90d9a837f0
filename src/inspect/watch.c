/* watch.c: a thread that is not to be watched leaves the observer and gets its inline paths back.
 * It may get its name or its policy later, so three things bring it to look at itself again:
 *   - its own first calls, since threads are mostly named as they start;
 *   - a call of libc that names or schedules it, which we stand in for;
 *   - the background thread's rounds, for what another process or a later library does. */
#include "inspect/watch.h"

#include "heap/hooks.h"
#include "inspect/calls.h"
#include "inspect/process.h"
#include "inspect/watcher.h"
#include "options/parse.h"
#include "options/pattern.h"
#include "os/clock.h"
#include "os/file.h"
#include "os/imports.h"
#include "os/text.h"
#include "tmmalloc/inspect.h"

#include <errno.h>
#include <sched.h>
#include <string.h>
#include <sys/prctl.h>

enum {
    FIRST_CALLS = 64,
    THREADS_PER_ROUND = 16, /* with more, rounds are left out, to keep to about 1% of a core */
    NAMES_SHOWN = 40,
};

/* Written at the start, and in a new child. */
static struct {
    bool is_on, has_roster, wants_real_time, is_child;
    uint64_t from_ns;
    int process;
} watch;

static atomic_bool was_late; /* relaxed: a statistic */

/* Of the calls that we stand in for. Sequentially consistent, as in a sequence lock. */
static _Atomic size_t changes_begun, changes_ended;

static TM_THREAD_LOCAL struct {
    struct tm_thread_entry *entry;
    struct tm_thread_row *row;
    unsigned looks, sections;
    bool matches, is_main;
} self;

bool tm_watch_is_wanted(void) {
    size_t length; /* 0 for words such as off */
    return tm_option(watch_status) || !tm_parse_path(tm_option_text(TM_OPTION_watch), &length) ||
           length;
}

/* Which threads -------------------------------------------------------------------------------- */

/* The kernel cuts a name to 15 bytes, so the whole of one that was cut matches too. */
static bool is_named(const char *name) {
    const char *patterns = tm_option_text(TM_OPTION_watch);
    return tm_names_match(patterns, name) ||
           (strlen(name) == TM_THREAD_NAME_BYTES - 1 && strstr(patterns, name));
}

/* The row of a thread's name, or NULL if it has ended or is the library's own. 0 is the caller. */
static struct tm_thread_row *look_at(int id, bool *matches) {
    char name[TM_THREAD_NAME_BYTES];
    *matches = false;
    if (!tm_thread_name(id, name) || strcmp(name, "tmmalloc") == 0)
        return NULL;
    struct tm_thread_row *row = tm_roster_row(name);
    *matches = is_named(name) || (watch.wants_real_time && tm_thread_is_real_time(id));
    if (*matches)
        atomic_store_explicit(&row->is_watched, true, memory_order_relaxed);
    return row;
}

/* Returns whether the thread had to be called back to be watched. */
static bool review(int id) {
    bool matches;
    struct tm_thread_row *row = look_at(id, &matches);
    struct tm_thread_entry *entry = tm_roster_find(id);
    if (!entry || entry->row == (matches ? row : NULL))
        return false;
    bool was_unobserved = entry->is_at_ease && !entry->is_stale;
    entry->is_stale = true;
    tm_set_observed(entry->cache, true);
    return matches && was_unobserved;
}

/* A change that is under way is not late, though a round may be the first to see it. */
static void review_in_round(int id, void *count) {
    ++*(size_t *)count;
    size_t ended = changes_ended;
    if (review(id) && changes_begun == ended)
        atomic_store_explicit(&was_late, true, memory_order_relaxed);
}

void tm_watch_make_round(void) {
    static size_t to_leave_out; /* the background thread's alone */
    if (!watch.is_on)
        return;
    if (to_leave_out) {
        to_leave_out--;
        return;
    }
    size_t count = 0;
    tm_threads_each(review_in_round, &count);
    to_leave_out = count / THREADS_PER_ROUND;
}

static int reviewed(int id, int result) {
    int saved = errno;
    review(id ? id : tm_thread_id());
    changes_ended++;
    errno = saved;
    return result;
}

static int set_name_for_program(pthread_t thread, const char *name) {
    int id = tm_thread_id_of(thread);
    changes_begun++;
    return reviewed(id, pthread_setname_np(thread, name));
}

static int schedule_thread_for_program(pthread_t thread, int policy,
                                       const struct sched_param *how) {
    int id = tm_thread_id_of(thread);
    changes_begun++;
    return reviewed(id, pthread_setschedparam(thread, policy, how));
}

static int schedule_for_program(pid_t id, int policy, const struct sched_param *how) {
    changes_begun++;
    return reviewed(id, sched_setscheduler(id, policy, how));
}

static int prctl_for_program(int option, ...) {
    va_list list;
    va_start(list, option);
    unsigned long rest[4]; /* as libc's takes them, however many were given */
    for (size_t i = 0; i < 4; i++)
        rest[i] = va_arg(list, unsigned long);
    va_end(list);
    changes_begun += option == PR_SET_NAME;
    int result = prctl(option, rest[0], rest[1], rest[2], rest[3]);
    return option == PR_SET_NAME ? reviewed(0, result) : result;
}

/* The observer --------------------------------------------------------------------------------- */

static void look_at_self(void) {
    int saved = errno;
    self.looks += self.looks < FIRST_CALLS;
    if (self.entry)
        self.entry->is_stale = self.entry->is_at_ease = false;
    self.is_main = tm_thread_id_of(pthread_self()) == watch.process;
    self.row = look_at(0, &self.matches);
    if (self.entry)
        self.entry->row = self.matches ? self.row : NULL;
    errno = saved;
}

/* Whoever finds the entry stale calls the thread back, so a review at this moment is not lost. */
static void stand_at_ease(void) {
    if (!tm_self.cache)
        return;
    tm_set_observed(tm_self.cache, false);
    if (!self.entry)
        return;
    self.entry->is_at_ease = true;
    if (self.entry->is_stale)
        tm_set_observed(tm_self.cache, true);
}

static void join_roster(void) {
    if (!self.entry && tm_thread_cache())
        self.entry = tm_roster_enter();
    if (tm_option(stats) || tm_option(stats_file))
        tm_self.weigh = SIZE_MAX; /* or the table would lack the thread's mid-size blocks */
}

static uint64_t before_call(void) {
    join_roster();
    if (watch.is_on && (self.looks < FIRST_CALLS || (self.entry && self.entry->is_stale)))
        look_at_self();
    if (!self.row || (!self.matches && !self.sections)) {
        if (!watch.is_on || self.looks == FIRST_CALLS)
            stand_at_ease();
        return 0;
    }
    bool is_reporting = tm_watcher_pause(true);
    tm_watcher_pause(is_reporting);
    uint64_t now = tm_os_now_ns();
    return is_reporting || now < watch.from_ns ? 0 : now;
}

static void after_call(enum tm_call call, size_t bytes, uint64_t began) {
    if (!began)
        return;
    uint64_t ns = tm_os_now_ns() - began;
    tm_watcher_pause(true);
    tm_stack_id stack = tm_stack_here(__builtin_return_address(0), TM_FRAMES_SHOWN);
    tm_calls_add(self.row, self.is_main, stack, call, bytes, ns);
    tm_watcher_pause(false);
}

void tm_watch_begin(void) {
    if (!watch.is_on || self.sections++)
        return;
    join_roster();
    if (!self.row || (self.entry && self.entry->is_stale))
        look_at_self();
    if (self.row)
        atomic_store_explicit(&self.row->is_watched, true, memory_order_relaxed);
    if (tm_self.cache)
        tm_set_observed(tm_self.cache, true);
}

void tm_watch_end(void) { self.sections -= self.sections != 0; }

/* Start and end -------------------------------------------------------------------------------- */

static void skip_warm_up(void) {
    uint64_t ms = tm_option(watch_after);
    watch.from_ns = ms > UINT32_MAX - 1 ? UINT64_MAX : tm_os_now_ns() + ms * 1000000;
}

void tm_watch_start(void) {
    static const struct tm_observer observer = {before_call, after_call};
    static const struct tm_import imports[] = {
        {"pthread_setname_np", (void (*)(void))set_name_for_program},
        {"pthread_setschedparam", (void (*)(void))schedule_thread_for_program},
        {"sched_setscheduler", (void (*)(void))schedule_for_program},
        {"prctl", (void (*)(void))prctl_for_program},
        {NULL, NULL},
    };
    if (!(watch.has_roster = tm_roster_start()))
        return;
    tm_hook_add(TM_EVENT_THREAD_EXIT, tm_roster_leave);
    watch.is_on = tm_watch_is_wanted() && tm_stacks_start(true) && tm_calls_start();
    if (watch.is_on) {
        watch.wants_real_time = tm_names_include(tm_option_text(TM_OPTION_watch), "realtime");
        watch.process = tm_process_id();
        skip_warm_up();
        tm_imports_redirect(imports);
    }
    tm_observe(&observer);
}

void tm_watch_after_fork(void) {
    if (!watch.has_roster)
        return;
    tm_roster_after_fork();
    changes_begun = changes_ended = 0;
    watch.is_child = true;
    watch.process = tm_process_id();
    watch.is_on = watch.is_on && tm_calls_start();
    self.entry = NULL;
    self.row = NULL;
    self.looks = 0;
    if (tm_self.cache)
        tm_set_observed(tm_self.cache, true);
}

static void write_names(struct tm_out *out, const struct tm_vector *sums) {
    tm_out_process(out);
    if (*tm_option_text(TM_OPTION_watch)) {
        tm_out(out, "no thread matched \"");
        tm_out_name(out, tm_option_text(TM_OPTION_watch));
        tm_out(out, "\"%s", watch.wants_real_time ? " or had a real-time policy" : "");
    } else {
        tm_out(out, "the option watch names no thread");
    }
    tm_out(out, ", and no section was marked. The threads were called: ");
    for (size_t i = 0; i < tm_min(sums->count, NAMES_SHOWN); i++) {
        tm_out(out, i ? ", " : "");
        tm_out_name(out, ((const struct tm_thread_sum *)tm_vector_at(sums, i))->row->name);
    }
    tm_out(out, sums->count > NAMES_SHOWN ? ", ...\n" : "\n");
}

bool tm_watch_report(struct tm_out *out) {
    if (!watch.is_on) {
        tm_out_process(out);
        tm_out(out, "cannot watch: out of memory\n");
        return true;
    }
    size_t count = 0;
    tm_threads_each(review_in_round, &count); /* for those that have made no call */
    struct tm_vector sums = tm_roster_sums();
    bool has_matched = sums.count && ((struct tm_thread_sum *)sums.items)->row->is_watched;
    bool has_failed = !watch.is_child; /* a fork need not have threads of its own */
    if (has_matched && tm_os_now_ns() < watch.from_ns) {
        tm_out_process(out);
        tm_out(out, "the watch has not begun: watch_after is longer than the run\n");
    } else if (has_matched) {
        has_failed = tm_calls_report(out);
    } else if (has_failed) {
        write_names(out, &sums);
    }
    if (atomic_load_explicit(&was_late, memory_order_relaxed))
        tm_out(out, "tmmalloc: a thread was named or scheduled from outside or by a later "
                    "library, so the calls of its first milliseconds may be missing\n");
    tm_vector_free(&sums);
    return has_failed;
}
