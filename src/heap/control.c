/* control.c: the process as a whole: loading, fork, and the public functions that steer the heap.
 * The heap is never torn down, so exit needs nothing. */
#include "heap/alloc.h"
#include "heap/background.h"
#include "heap/hooks.h"
#include "heap/start.h"
#include "options/options.h"
#include "tmmalloc.h"

#include <errno.h>

static void after_fork_in_child(void) {
    atomic_fetch_add_explicit(&tm_generation, 1, memory_order_relaxed);
    tm_thread_after_fork();
    tm_background_after_fork();
    tm_hooks_run(TM_EVENT_FORK_CHILD);
}

__attribute__((constructor(101))) static void on_load(void) {
    if (!tm_start_if_bound())
        return;
    pthread_atfork(NULL, NULL, after_fork_in_child);
    tm_background_start();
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
        return tm_size_or_none(tm_option(reserve)) ? tm_reserve(tm_option(reserve)) : 0;
    tm_apply_options();
    tm_hooks_run(TM_EVENT_OPTION_SET);
    return result_of(option == TM_OPTION_headroom ? tm_background_fill() : tm_background_start());
}

size_t tm_trim(void) {
    tm_start();
    size_t before = tm_read(&tm_process_heap.account.committed);
    tm_give_up_free_memory(&tm_process_heap, false);
    return before - tm_min(before, tm_read(&tm_process_heap.account.committed));
}
