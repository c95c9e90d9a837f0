/* reports.c: the order of the reports, and what they must say about themselves. */
#include "inspect/reports.h"

#include "heap/hooks.h"
#include "heap/pages/map.h"
#include "inspect/check.h"
#include "inspect/figures.h"
#include "inspect/leaks.h"
#include "inspect/process.h"
#include "inspect/profile.h"
#include "inspect/symbols.h"
#include "inspect/watch.h"
#include "inspect/watcher.h"
#include "inspect/witness.h"
#include "os/proc.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#ifdef __GLIBC__
#include <ucontext.h>
#endif

/* Stacks, data and our own tables are outside the heap in any program. */
#define OUTSIDE_AS_USUAL (16 * TM_MIB)

struct job {
    enum tm_occasion occasion;
    const char *reason;
    struct tm_leak_caller caller;
    int status;
};

static bool has_malloc, is_preloaded; /* written at the start */
static bool has_finished;             /* under the reports' lock */

/* By trying it, since a malloc that the program defines may well pass its calls on to ours. */
void tm_reports_start(void) {
    void *block = malloc(1);
    has_malloc = tm_map_owns(block);
    if (has_malloc)
        free(block);
    const char *preloaded = getenv("LD_PRELOAD"); /* NOLINT: another's free() may not be there */
    is_preloaded = preloaded && strstr(preloaded, "libtmmalloc.so");
}

bool tm_reports_can_start(void) {
    return !tm_reports_lock_is_mine() && (!tm_watching.leaks || tm_leaks_can_search());
}

void tm_reports_write_file(enum tm_option option) {
    bool is_profile = option == TM_OPTION_profile;
    if (!*tm_option_text(option) || (is_profile && !tm_current_watcher()))
        return;
    tm_reports_lock();
    if (!has_finished) {
        struct tm_out out;
        if (is_profile)
            tm_profile_prepare();
        tm_process_open(&out, option, !is_profile);
        if (is_profile)
            tm_profile_print(&out);
        else
            tm_figures_write(&tm_process_heap, &out, TM_STATS_JSON);
        tm_process_close(&out, option);
    }
    tm_reports_unlock();
}

static int status_of(size_t option) { return (int)tm_min(option, UINT8_MAX); }

static void write_what_is_missing(struct tm_out *out, size_t heap_peak, size_t resident) {
    if (!has_malloc && (tm_option(top) || tm_watching.leaks || tm_watch_is_wanted()))
        tm_out(out,
               "tmmalloc: this covers the tm_* functions only: malloc is another allocator's\n");
    if (resident / 2 <= heap_peak + OUTSIDE_AS_USUAL / 2)
        return;
    tm_out(out,
           "tmmalloc: %s were resident but the heap held %s at most, so no report shows the rest: ",
           tm_size_text(resident).text, tm_size_text(heap_peak).text);
    tm_out(out, strncmp(program_invocation_short_name, "python", strlen("python")) == 0
                    ? "Python has a pool of its own, which PYTHONMALLOC=malloc turns off\n"
                    : "the program maps memory itself, or has a pool of its own\n");
}

static int write_text(struct tm_out *out, const struct job *job) {
    enum tm_occasion occasion = job->occasion;
    int status = 0;
    if (tm_option(stats))
        tm_figures_write(&tm_process_heap, out, TM_STATS_SUMMARY);
    if (tm_option(top) && tm_current_watcher())
        tm_profile_print_top(out, tm_option(top));
    if (tm_watch_is_wanted() && tm_watch_report(out))
        status = status_of(tm_option(watch_status));
    tm_out_flush(out);
    if (tm_watching.check && occasion != TM_MEANWHILE)
        tm_check_all(occasion == TM_AT_EXIT);
    if ((tm_option(leaks) || tm_option(leak_status)) && tm_leaks_report(out, &job->caller) &&
        tm_option(leak_status))
        status = status_of(tm_option(leak_status));
    tm_symbols_write_advice(out);
    return status;
}

static TM_NOINLINE size_t heap_peak(void) {
    tm_stats stats;
    tm_get_stats(NULL, &stats, sizeof stats);
    return stats.peak_bytes;
}

static TM_NOINLINE void write_all(struct job *job) {
    size_t resident = tm_proc_peak_resident(), peak = heap_peak();
    tm_reports_write_file(TM_OPTION_stats_file);
    tm_reports_write_file(TM_OPTION_profile);
    bool has_text = tm_option(stats) || tm_option(top) || tm_watching.leaks || tm_watch_is_wanted();
    struct tm_out out;
    tm_process_open_log(&out);
    if (!has_malloc && (is_preloaded || (!peak && tm_current_watcher()))) {
        tm_out_process(&out);
        tm_out(&out, "cannot report on this program: its malloc is not tmmalloc's, but its own or "
                     "another library's\n");
        job->status =
            status_of(tm_option(leak_status) ? tm_option(leak_status) : tm_option(watch_status));
    } else {
        if (job->reason && has_text) {
            tm_out_process(&out);
            tm_out(&out, "reports %s\n", job->reason);
        }
        job->status = write_text(&out, job);
        if (has_text || tm_option(profile))
            write_what_is_missing(&out, peak, resident);
    }
    tm_process_close_log(&out);
}

#ifdef __GLIBC__                /* musl has no contexts */
static struct job *current_job; /* under the reports' lock */

static void write_current_job(void) { write_all(current_job); }

/* A signal may find its thread with hardly any stack left. */
static void write_on_own_stack(struct job *job) {
    struct room {
        char stack[64 << 10];
        ucontext_t there, back;
    } *room = tm_vector_add(&job->caller.own_stack, sizeof *room);
    volatile bool has_gone = false;
    if (room && getcontext(&room->there) == 0) {
        room->there.uc_stack = (stack_t){.ss_sp = room->stack, .ss_size = sizeof room->stack};
        room->there.uc_link = &room->back;
        makecontext(&room->there, write_current_job, 0);
        current_job = job;
        getcontext(&room->back); /* not swapcontext(), of which AddressSanitizer warns */
        if (!has_gone) {
            has_gone = true;
            setcontext(&room->there);
        }
    } else {
        write_all(job);
    }
    tm_vector_free(&job->caller.own_stack);
}
#else
#define write_on_own_stack write_all
#endif

static TM_NOINLINE int write_below_the_program(enum tm_occasion occasion, const char *reason) {
    /* Before any call: the caller's frame is the last that holds the program's data. */
    uintptr_t stack_top = (uintptr_t)__builtin_frame_address(0);
    int saved = errno;
    bool paused = tm_watcher_pause(true);
    tm_reports_lock();
    struct job job = {occasion, reason, {stack_top, {.item_size = 1}, occasion == TM_AT_EXIT}, 0};
    if (!has_finished)
        (occasion == TM_AT_EXIT ? write_all : write_on_own_stack)(&job);
    has_finished |= occasion == TM_AT_EXIT;
    if (occasion != TM_MEANWHILE)
        tm_witness_note_reports();
    tm_reports_unlock();
    tm_watcher_pause(paused);
    errno = saved;
    return job.status;
}

TM_NOINLINE int tm_reports_write(enum tm_occasion occasion, const char *reason) {
    __builtin_unwind_init(); /* puts the registers that calls preserve on the stack */
    int status = write_below_the_program(occasion, reason);
    __asm__ volatile("" : "+r"(status)); /* no tail call, which would take them off again */
    return status;
}
