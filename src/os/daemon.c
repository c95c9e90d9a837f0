/* daemon.c: telling when only daemons are left. */
#include "os/daemon.h"

#include "os/os.h"
#include "os/proc.h"

#include <pthread.h>
#include <stdatomic.h>

/* Relaxed, both: they guard no data, and a daemon that sees an old value asks again later. The
 * count never exceeds the daemons that run. */
static _Atomic size_t daemons;
/* Until a thread that started a daemon has ended, the program lives and /proc need not be read. */
static atomic_bool starter_has_ended;

static pthread_key_t starter_key;
static bool has_key;

static void on_starter_exit(void *unused) {
    (void)unused;
    atomic_store_explicit(&starter_has_ended, true, memory_order_relaxed);
}

static void make_key(void) { has_key = pthread_key_create(&starter_key, on_starter_exit) == 0; }

int tm_daemon_spawn(void *(*body)(void *)) {
    static pthread_once_t key_made = PTHREAD_ONCE_INIT;
    pthread_once(&key_made, make_key);
    if (!has_key || pthread_setspecific(starter_key, &starter_key))
        on_starter_exit(NULL);
    int error = tm_os_spawn(body, NULL);
    if (!error)
        atomic_fetch_add_explicit(&daemons, 1, memory_order_relaxed);
    return error;
}

bool tm_daemon_goes_on(void) {
    if (!atomic_load_explicit(&starter_has_ended, memory_order_relaxed))
        return true;
    size_t left = tm_proc_threads_after_main();
    if (!left || left > atomic_load_explicit(&daemons, memory_order_relaxed))
        return true;
    atomic_fetch_sub_explicit(&daemons, 1, memory_order_relaxed);
    return false;
}

void tm_daemon_forget_all(void) {
    atomic_store_explicit(&daemons, 0, memory_order_relaxed);
    atomic_store_explicit(&starter_has_ended, false, memory_order_relaxed);
}
