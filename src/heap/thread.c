/* thread.c: the life of a thread's cache. */
#include "heap/thread.h"

#include "heap/arena.h"
#include "heap/blocks.h"
#include "heap/cache.h"
#include "heap/heap.h"
#include "heap/hooks.h"
#include "heap/start.h"
#include "pool/annotate.h"

#include <errno.h>
#include <string.h>

enum { PROBES = 8 }; /* caches that a new thread tries before it makes one */

static pthread_once_t key_made = PTHREAD_ONCE_INIT;
static pthread_key_t exit_key;
static bool has_key;

static void leave_home(struct tm_cache *cache) {
    atomic_fetch_sub_explicit(&cache->home->threads, 1, memory_order_relaxed);
    atomic_store_explicit(&cache->generation, 0, memory_order_relaxed);
}

static void on_thread_exit(void *unused) {
    (void)unused;
    tm_hooks_run(TM_EVENT_THREAD_EXIT);
    struct tm_cache *cache = tm_self.cache;
    tm_self.exited = true;
    if (!cache)
        return;
    tm_cache_flush(cache);
    tm_self.cache = NULL;
    tm_self.credit = 0;
    leave_home(cache);
    if (cache->passes_on)
        pthread_mutex_unlock(&cache->owner);
}

static void make_key(void) { has_key = pthread_key_create(&exit_key, on_thread_exit) == 0; }

/* At load time at the latest: a thread's first call must neither wait for the key nor enter the
 * kernel, and pthread_once() may do both. */
__attribute__((constructor(101))) static void on_load(void) {
    if (tm_start_if_bound())
        pthread_once(&key_made, make_key);
}

void tm_thread_expect_exit(void) {
    pthread_once(&key_made, make_key);
    if (has_key)
        pthread_setspecific(exit_key, &exit_key);
}

/* Make the owner mutex, and hold it. Where the kernel has no robust lists a plain one serves. */
static void own_anew(struct tm_cache *cache) {
    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    if (pthread_mutex_init(&cache->owner, &robust))
        pthread_mutex_init(&cache->owner, NULL);
    pthread_mutexattr_destroy(&robust);
    (void)!pthread_mutex_trylock(&cache->owner);
}

static bool try_to_own(struct tm_cache *cache) {
    if (!cache->passes_on)
        return false;
    int result = pthread_mutex_trylock(&cache->owner);
    if (result == EOWNERDEAD) { /* it ended between calls, so its bins are sound and can stay */
        pthread_mutex_consistent(&cache->owner);
        leave_home(cache);
    }
    return result == 0 || result == EOWNERDEAD;
}

static struct tm_cache *reuse_or_make(struct tm_arena *arena) {
    struct tm_cache *first = atomic_load_explicit(&arena->caches, memory_order_relaxed);
    for (unsigned probe = 0; first && probe < PROBES; probe++) {
        TM_STEP();
        struct tm_cache *cache = arena->next_probe;
        if (try_to_own(cache))
            return cache;
        arena->next_probe = cache->next ? cache->next : first;
    }
    struct tm_request request = {
        .size = sizeof(struct tm_cache), .alignment = TM_CACHE_LINE, .type = TM_INTERNAL};
    struct tm_cache *cache = tm_block_alloc(arena, &request, TM_REACH_GROW);
    if (!cache)
        return NULL;
    memset(cache, 0, sizeof *cache);
    cache->passes_on = first || arena != tm_heap_arena(&tm_process_heap, 0);
    if (cache->passes_on)
        own_anew(cache);
    cache->next = first;
    if (!first)
        arena->next_probe = cache;
    atomic_store_explicit(&arena->caches, cache, memory_order_release);
    return cache;
}

struct tm_cache *tm_thread_enrol(void) {
    TM_UNCHECKED;
    if (tm_self.exited)
        return NULL;
    tm_start();
    struct tm_arena *home = tm_heap_lock_new_home();
    if (!home)
        return NULL;
    int saved = errno;
    struct tm_cache *cache = reuse_or_make(home);
    if (cache)
        atomic_fetch_add_explicit(&home->threads, 1, memory_order_relaxed);
    tm_arena_unlock(home);
    if (cache) {
        cache->home = home;
        cache->aged_at = 0;
        atomic_store_explicit(&cache->generation, tm_current_generation(), memory_order_relaxed);
        tm_self.cache = cache;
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

struct tm_cache *tm_thread_next_cache(struct tm_cache *cache, unsigned *arena_index) {
    if (cache && cache->next)
        return cache->next;
    unsigned arenas = tm_heap_arena_count(&tm_process_heap);
    for (*arena_index = cache ? *arena_index + 1 : 0; *arena_index < arenas; ++*arena_index) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, *arena_index);
        if (arena && (cache = atomic_load_explicit(&arena->caches, memory_order_acquire)))
            return cache;
    }
    return NULL;
}
