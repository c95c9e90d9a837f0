/* control.c: the process as a whole: loading, fork, the background thread, and the public functions
 * that steer the heap. The heap is never torn down, so exit needs nothing. */
#include "heap/alloc.h"
#include "heap/chores.h"
#include "heap/hooks.h"
#include "heap/reserve.h"
#include "heap/start.h"
#include "heap/thread.h"
#include "options/options.h"
#include "os/daemon.h"
#include "os/text.h"
#include "tmmalloc.h"

#include <errno.h>

static atomic_flag has_background = ATOMIC_FLAG_INIT; /* relaxed: it guards no data */

/* The thread stays when the option is turned off, and then only sleeps. */
static void *do_chores(void *unused) {
    while (tm_daemon_goes_on()) {
        /* Each step without work has passed at least one arena. */
        for (unsigned quiet = 0;
             tm_option(background) && quiet < tm_heap_arena_count(&tm_process_heap);)
            quiet = tm_chores_step(&tm_process_heap, tm_os_now_ms()) ? 0 : quiet + 1;
        tm_os_sleep_ms(tm_min(tm_max(tm_option(purge_delay) / 4, 10), 250));
    }
    return unused;
}

/* Returns 0, or an errno value after one line on stderr. */
static int start_background_if_asked(void) {
    if (!tm_option(background) ||
        atomic_flag_test_and_set_explicit(&has_background, memory_order_relaxed))
        return 0;
    int error = tm_daemon_spawn(do_chores);
    if (error) {
        atomic_flag_clear_explicit(&has_background, memory_order_relaxed);
        tm_warn("cannot start the background thread (errno %d): raise ulimit -u or -v", error);
    }
    return error;
}

static void after_fork_in_child(void) {
    atomic_fetch_add_explicit(&tm_generation, 1, memory_order_relaxed);
    tm_thread_after_fork();
    tm_daemon_forget_all();
    atomic_flag_clear_explicit(&has_background, memory_order_relaxed);
    start_background_if_asked();
    tm_hooks_run(TM_EVENT_FORK_CHILD);
}

__attribute__((constructor(101))) static void on_load(void) {
    if (!tm_start_if_bound())
        return;
    pthread_atfork(NULL, NULL, after_fork_in_child);
    start_background_if_asked();
}

static int result_of(int error) {
    if (error)
        errno = error;
    return error ? -1 : 0;
}

int tm_reserve(size_t bytes) {
    tm_thread_cache();
    return result_of(tm_reserve_make(bytes));
}

int tm_option_set(const char *name, const char *value) {
    tm_start();
    int option = tm_options_set(name, value);
    if (option < 0)
        return result_of(EINVAL);
    if (option == TM_OPTION_reserve)
        return tm_reserve_option() ? tm_reserve(tm_reserve_option()) : 0;
    tm_apply_options();
    tm_hooks_run(TM_EVENT_OPTION_SET);
    return result_of(start_background_if_asked());
}

size_t tm_trim(void) {
    tm_start();
    size_t before = tm_read(&tm_process_heap.committed);
    tm_give_up_free_memory(&tm_process_heap, true);
    return before - tm_min(before, tm_read(&tm_process_heap.committed));
}
