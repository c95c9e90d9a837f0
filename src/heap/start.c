/* start.c: the first call, and the options that take more than being read. */
#include "heap/start.h"

#include "heap/reserve.h"
#include "heap/segment.h"
#include "options/options.h"
#include "tmmalloc.h"

#include <errno.h>
#include <pthread.h>

static const char version[] = TM_VERSION;

static pthread_once_t started = PTHREAD_ONCE_INIT;
static bool environment_read; /* written during start-up only */

const char *tm_version(void) { return version; }

void tm_apply_options(void) {
    tm_write(&tm_process_heap.limit, tm_option(limit));
    if (tm_segments_are_kept())
        tm_reserve_pin_heap();
}

static void read_environment(void) {
    int saved = errno;
    environment_read = tm_options_read_environment();
    tm_apply_options();
    if (tm_reserve_option())
        tm_reserve_make(tm_reserve_option());
    errno = saved;
}

static void start(void) {
    tm_os_start();
    read_environment();
}

void tm_start(void) { pthread_once(&started, start); }

bool tm_start_if_bound(void) {
    const char *(*volatile bound_version)(void) = tm_version; /* as the dynamic linker bound it */
    if (bound_version() != version)
        return false;
    tm_start();
    if (!environment_read) /* the first call came before libc was ready */
        read_environment();
    return true;
}
