/* session.c: starts what the options ask for, and writes the reports at exit. */
#include "inspect/session.h"

#include "heap/hooks.h"
#include "heap/start.h"
#include "inspect/figures.h"
#include "options/options.h"
#include "os/file.h"

#include <errno.h>

/* As atexit(), but tied to no library. So a handler from a library's constructor runs after every
 * destructor of the process. */
int __cxa_atexit(void (*handler)(void *), void *argument, void *library); /* NOLINT */

struct tm_session tm_session;

void tm_out_process(struct tm_out *out) {
    tm_out(out, "tmmalloc: ");
    tm_out_name(out, program_invocation_short_name);
    tm_out(out, "[%d]: ", tm_process_id());
}

static void on_process_exit(void *unused) {
    (void)unused;
    struct tm_out out = {.fd = tm_stderr_find()};
    if (tm_option(stats))
        tm_figures_write(&tm_process_heap, &out, TM_STATS_SUMMARY);
    tm_out_flush(&out);
}

static void on_fork_in_child(void) {
    tm_session.start_ms = tm_os_now_ms();
    tm_stderr_drop_spare();
}

static void start_if_asked(void) {
    static atomic_flag started = ATOMIC_FLAG_INIT; /* relaxed: it only picks one caller */
    if (!tm_option(stats) || atomic_flag_test_and_set_explicit(&started, memory_order_relaxed))
        return;
    tm_stderr_keep();
    tm_hook_add(TM_EVENT_FORK_CHILD, on_fork_in_child);
    __cxa_atexit(on_process_exit, NULL, NULL);
}

__attribute__((constructor(110))) static void on_load(void) {
    if (!tm_start_if_bound())
        return;
    int saved = errno;
    tm_session.start_ms = tm_os_now_ms();
    tm_hook_add(TM_EVENT_OPTION_SET, start_if_asked);
    start_if_asked();
    errno = saved;
}
