/* session.c: starts what the options ask for, and has the reports written: at intervals, when the
 * limit is hit, and at exit. With all of them off it calls nothing in libc. */
#include "heap/background.h"
#include "heap/hooks.h"
#include "heap/start.h"
#include "inspect/leaks.h"
#include "inspect/modules.h"
#include "inspect/process.h"
#include "inspect/profile.h"
#include "inspect/reports.h"
#include "inspect/signals.h"
#include "inspect/suppressions.h"
#include "inspect/symbols.h"
#include "inspect/trailer.h"
#include "inspect/watch.h"
#include "inspect/watcher.h"
#include "inspect/witness.h"
#include "os/file.h"
#include "os/text.h"
#include "tmmalloc/inspect.h"
#include "tmmalloc/stats.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

/* As atexit(), but tied to no library. So a handler from a library's constructor runs after every
 * destructor of the process. */
int __cxa_atexit(void (*handler)(void *), void *argument, void *library); /* NOLINT */

/* In milliseconds, or TM_NEVER. */
static size_t stats_period(void) {
    return tm_option(stats_file) && tm_option(stats_interval) ? tm_option(stats_interval)
                                                              : TM_NEVER;
}

static size_t profile_period(void) {
    return tm_option(profile) && tm_option(profile_interval) ? tm_option(profile_interval)
                                                             : TM_NEVER;
}

static TM_COLD void write_if_due(enum tm_option file, size_t period, uint64_t *written_at) {
    uint64_t now_ms = tm_os_now_ms();
    if (period != TM_NEVER && now_ms - *written_at >= period) {
        *written_at = now_ms;
        tm_reports_write_file(file);
    }
}

static uint64_t stats_at, profile_at; /* the background thread's, once it runs */

/* The background thread takes one job. */
static TM_COLD void work_at_intervals(void) {
    tm_watcher_pause(true);
    tm_watch_make_round();
    write_if_due(TM_OPTION_stats_file, stats_period(), &stats_at);
    write_if_due(TM_OPTION_profile, profile_period(), &profile_at);
}

static void start_intervals(void) {
    size_t period = tm_min(stats_period(), profile_period());
    if (period == TM_NEVER && !tm_watch_is_wanted())
        return;
    profile_at = tm_os_now_ms();
    bool paused = tm_watcher_pause(true); /* what libc allocates for the thread is ours */
    tm_background_every(tm_min(period / 4, tm_watch_is_wanted() ? TM_WATCH_ROUND_MS : TM_NEVER),
                        work_at_intervals);
    tm_watcher_pause(paused);
}

/* The first refusal may be of a request that only probes, so there are reports again whenever the
 * heap has doubled since. */
static TM_COLD void on_out_of_memory(void) {
    static _Atomic size_t reported_at; /* relaxed: it only picks one of the threads that fail */
    bool is_bounded =
        tm_option(limit) != TM_NEVER || (tm_option(reserve) && !tm_option(reserve_grow));
    size_t held = tm_read(&tm_process_heap.account.committed) | 1;
    size_t before = atomic_load_explicit(&reported_at, memory_order_relaxed);
    if (is_bounded && held / 2 >= before && !tm_reports_lock_is_mine() &&
        atomic_compare_exchange_strong_explicit(&reported_at, &before, held, memory_order_relaxed,
                                                memory_order_relaxed))
        tm_reports_write(TM_MEANWHILE, "on an allocation that the limit refused");
}

static TM_COLD void on_process_exit(void *unused) {
    (void)unused;
    int status = tm_reports_write(TM_AT_EXIT, NULL);
    tm_signals_finish();
    if (status) {
        fflush(NULL);
        _exit(status);
    }
}

static TM_COLD void on_fork_in_child(void) {
    if (tm_process_after_fork())
        tm_symbols_forget();
    tm_signals_after_fork();
    tm_watch_after_fork();
    tm_witness_note_start();
}

static void hear_of_forks(void) { tm_hook_add(TM_EVENT_FORK_CHILD, on_fork_in_child); }

static void hear_of_forks_once(void) {
    static pthread_once_t added = PTHREAD_ONCE_INIT;
    pthread_once(&added, hear_of_forks);
}

static bool wants_watcher(void) {
    return tm_option(profile) || tm_option(top) || tm_option(leaks) || tm_option(leak_status) ||
           tm_option(check);
}

static bool wants_reports(void) {
    return wants_watcher() || tm_watch_is_wanted() || tm_option(stats) || tm_option(stats_file);
}

static TM_COLD void start(void) {
    tm_process_start();
    tm_reports_start();
    hear_of_forks_once();
    tm_hook_add(TM_EVENT_OUT_OF_MEMORY, on_out_of_memory);
    __cxa_atexit(on_process_exit, NULL, NULL);
}

/* Only stats can be turned on later. */
static void start_if_asked(void) {
    static pthread_once_t started = PTHREAD_ONCE_INIT;
    if (wants_reports())
        pthread_once(&started, start);
}

static TM_COLD void start_at_load(void) {
    start_if_asked();
    tm_witness_note_start();
    tm_signals_start();
    if (tm_option(suppressions))
        tm_suppressions_read(tm_option_text(TM_OPTION_suppressions));
    if (wants_watcher() || tm_watch_is_wanted())
        tm_modules_start();
    if (wants_watcher())
        tm_watcher_start();
    /* Reading a thread's name at its end is a system call, which the real-time modes rule out. */
    if (tm_watch_is_wanted() || ((tm_option(stats) || tm_option(stats_file)) &&
                                 !tm_option(reserve) && !tm_option(headroom)))
        tm_watch_start();
    if (tm_watching.leaks)
        tm_leaks_start();
    start_intervals();
}

/* The heap has said why. A variable asks for a reserve or headroom, but `tmmalloc run` insists. */
static TM_COLD void insist_on(bool reserve, bool headroom) {
    tm_stats stats;
    tm_get_stats(NULL, &stats, sizeof stats);
    if ((reserve && !stats.reserve_bytes) || (headroom && !stats.headroom_bytes)) {
        tm_witness_note_reports();
        _exit(TM_RUN_FAILURE);
    }
}

__attribute__((constructor(110))) static void on_load(void) {
    if (!tm_start_if_bound())
        return;
    int saved = errno;
    tm_hook_add(TM_EVENT_OPTION_SET, start_if_asked);
    if (wants_reports()) {
        start_at_load();
    } else if (tm_option(program)) { /* the witness only waits to hear that it ran */
        tm_witness_note_start();
        tm_witness_note_reports();
    }
    bool reserve = tm_size_or_none(tm_option(reserve));
    bool headroom = tm_size_or_none(tm_option(headroom));
    if ((reserve || headroom) && tm_witness_is_meant())
        insist_on(reserve, headroom);
    errno = saved;
}

int tm_profile_start(void) {
    tm_start();
    hear_of_forks_once();
    if (tm_watcher_start())
        return 0;
    errno = ENOMEM;
    return -1;
}

int tm_profile_write(const char *file) {
    struct tm_out out = {.error = EINVAL};
    if (tm_current_watcher() && file) {
        bool paused = tm_watcher_pause(true);
        tm_reports_lock();
        tm_profile_prepare();
        out.fd = tm_file_open_alone(file, false);
        out.error = out.fd < 0 ? errno : 0;
        tm_profile_print(&out);
        tm_out_flush(&out);
        tm_file_close(out.fd);
        tm_reports_unlock();
        tm_watcher_pause(paused);
    }
    if (out.error)
        errno = out.error;
    return out.error ? -1 : 0;
}
