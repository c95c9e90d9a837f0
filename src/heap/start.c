/* start.c: the first call, and the options that take more than being read. */
#include "heap/start.h"

#include "options/options.h"
#include "tmmalloc.h"

#include <errno.h>

static const char version[] = TM_VERSION;

/* The release of STARTED pairs with the acquire that sees it. */
enum { UNSTARTED, STARTING, STARTED };
static _Atomic int state;
static bool environment_read; /* written during start-up only */

const char *tm_version(void) { return version; }

void tm_apply_options(void) {
    tm_write(&tm_process_heap.account.limit, tm_option(limit));
    if (tm_segments_are_kept())
        tm_heap_warm(true);
}

static void read_environment(void) {
    int saved = errno;
    environment_read = tm_options_read_environment();
    tm_apply_options();
    if (tm_size_or_none(tm_option(reserve)))
        tm_reserve_make(tm_size_or_none(tm_option(reserve)));
    errno = saved;
}

/* Not pthread_once(), which a lock profiler may wrap, and allocate in. */
void tm_start(void) {
    if (atomic_load_explicit(&state, memory_order_acquire) == STARTED || tm_self.nested)
        return;
    int unstarted = UNSTARTED;
    if (atomic_compare_exchange_strong(&state, &unstarted, STARTING)) {
        tm_self.nested = true;
        tm_os_start();
        read_environment();
        tm_self.nested = false;
        atomic_store_explicit(&state, STARTED, memory_order_release);
    }
    while (atomic_load_explicit(&state, memory_order_acquire) != STARTED)
        tm_os_sleep_ms(1);
}

bool tm_start_if_bound(void) {
    const char *(*volatile bound_version)(void) = tm_version; /* as the dynamic linker bound it */
    if (bound_version() != version)
        return false;
    tm_start();
    if (!environment_read) /* the first call came before libc was ready */
        read_environment();
    return true;
}
