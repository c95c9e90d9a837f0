/* thread.c: the life of a thread's cache. */
#include "heap/hooks.h"
#include "heap/start.h"

#include <errno.h>

static struct tm_cache no_cache;

TM_THREAD_LOCAL struct tm_self tm_self = {.tables = &no_cache};

static pthread_key_t exit_key;
static atomic_bool has_key; /* set with release, for exit_key */

static void on_thread_exit(void *unused) {
    (void)unused;
    tm_hooks_run(TM_EVENT_THREAD_EXIT);
    struct tm_cache *cache = tm_self.cache;
    tm_self.exited = true;
    if (!cache)
        return;
    tm_self.tables = &no_cache;
    tm_self.cache = NULL;
    tm_self_recall_credit();
    tm_self.nested = true;
    tm_cache_abandon(cache);
    tm_self.nested = false;
    tm_heap_purge_step(&tm_process_heap, TM_SURGE_BYTES, false); /* no later call of its own will */
}

static void make_key(void) {
    static atomic_bool tried; /* relaxed: has_key publishes the outcome */
    if (!atomic_exchange_explicit(&tried, true, memory_order_relaxed))
        atomic_store_explicit(&has_key, !pthread_key_create(&exit_key, on_thread_exit),
                              memory_order_release);
}

/* At load time at the latest, so that no thread finds another still making it. */
__attribute__((constructor(101))) static void on_load(void) {
    if (tm_start_if_bound())
        make_key();
}

void tm_thread_expect_exit(void) {
    make_key();
    if (atomic_load_explicit(&has_key, memory_order_acquire))
        pthread_setspecific(exit_key, &exit_key);
}

struct tm_cache *tm_thread_enrol(void) {
    if (tm_self.exited || tm_self.nested)
        return NULL;
    tm_start();
    int saved = errno;
    tm_self.nested = true;
    struct tm_cache *cache = tm_self.cache ? tm_self.cache : tm_cache_acquire();
    tm_self.nested = false;
    if (cache) {
        tm_self.tables = tm_self.cache = cache;
        if (tm_current_observer())
            tm_cache_divert(cache, true);
        tm_thread_expect_exit(); /* last: libc may allocate for it */
    }
    errno = saved;
    return cache;
}

void tm_thread_after_fork(void) {
    struct tm_cache *cache = tm_self.cache;
    if (!cache)
        return;
    /* The mutex is held under the parent's thread id. glibc has taken it off the thread's robust
     * list and musl has not, so it can be neither unlocked nor made anew. */
    cache->passes_on = false;
    atomic_store_explicit(&cache->generation, tm_current_generation(), memory_order_relaxed);
}
