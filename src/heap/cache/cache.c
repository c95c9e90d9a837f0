/* cache.c: making a cache, and passing it from a thread that has ended to a new one. */
#include "heap/cache/depot.h"
#include "pool/annotate.h"

#include <errno.h>
#include <string.h>

enum { PROBES = 8 }; /* caches that a new thread tries before it makes one */

/* The owner may be reading these words. It gets a right answer from any mix of old and new. */
__attribute__((no_sanitize("thread"))) TM_NOINLINE void tm_cache_divert(struct tm_cache *cache,
                                                                        bool diverted) {
    volatile struct tm_cache *tables = cache;
    atomic_store_explicit(&cache->diverted, diverted, memory_order_relaxed);
    tables->mid_span = diverted ? 0 : TM_MID_MAX - TM_SMALL_MAX;
    for (size_t i = 0; i < sizeof cache->small_classes; i++)
        tables->small_classes[i] = diverted ? 0 : tm_small_classes[i];
    for (unsigned c = TM_FIRST_SMALL; c < TM_SLAB_KINDS; c++) {
        tables->offset_masks[c] = (uint32_t)tm_slab_bytes(c) - 1;
        tables->reciprocals[c] = UINT64_MAX / tm_class_sizes[c] + 1;
        tables->limits[c] = diverted ? 0 : tables->reciprocals[c];
    }
}

/* The owner may be changing both words, and even replacing the slots. */
__attribute__((no_sanitize("thread"))) TM_NOINLINE size_t
tm_cache_count(const struct tm_cache *cache, unsigned size_class) {
    const volatile struct tm_cache *seen = cache;
    size_t count =
        ((uintptr_t)seen->tops[size_class] - (uintptr_t)seen->magazines[size_class].slots) /
        sizeof(void *);
    return count <= seen->magazines[size_class].room ? count : 0;
}

static void leave_home(struct tm_cache *cache) {
    tm_add_shared(&cache->home->threads, (size_t)-1);
    atomic_store_explicit(&cache->generation, 0, memory_order_relaxed);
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
    if (result ==
        EOWNERDEAD) { /* it ended between calls, so its magazines are sound and can stay */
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
    struct tm_cache *cache = tm_arena_alloc_internal(arena, sizeof *cache);
    if (!cache)
        return NULL;
    memset(cache, 0, sizeof *cache);
    for (unsigned c = 0; c < TM_CLASSES; c++) {
        cache->tops[c] = cache->ends[c] = cache->magazines[c].slots = tm_no_slots + 1;
        cache->magazines[c].transfer = (uint8_t)tm_transfer_of(c);
    }
    tm_cache_divert(cache, false);
    cache->passes_on = first || arena != tm_heap_arena(&tm_process_heap, 0);
    if (cache->passes_on)
        own_anew(cache);
    cache->next = first;
    if (!first)
        arena->next_probe = cache;
    atomic_store_explicit(&arena->caches, cache, memory_order_release);
    return cache;
}

static bool has_depots(struct tm_arena *arena) {
    if (atomic_load_explicit(&arena->depots, memory_order_relaxed))
        return true;
    struct tm_depots *depots = tm_arena_alloc_internal(arena, sizeof *depots);
    if (!depots)
        return false;
    memset(depots, 0, sizeof *depots);
    for (unsigned c = 0; c < TM_CLASSES; c++)
        depots->of[c].arena = arena;
    atomic_store_explicit(&arena->depots, depots, memory_order_release);
    return true;
}

struct tm_cache *tm_cache_acquire(void) {
    TM_UNCHECKED;
    struct tm_arena *home = tm_heap_lock_new_home();
    if (!home)
        return NULL;
    struct tm_cache *cache = has_depots(home) ? reuse_or_make(home) : NULL;
    if (cache)
        tm_add_shared(&home->threads, 1);
    tm_arena_unlock(home);
    if (!cache)
        return NULL;
    cache->home = tm_seat.home = tm_seat.last = home;
    cache->aged_at = 0;
    atomic_store_explicit(&cache->generation, tm_current_generation(), memory_order_relaxed);
    return cache;
}

void tm_cache_abandon(struct tm_cache *cache) {
    tm_cache_flush(cache);
    tm_seat.home = NULL;
    leave_home(cache);
    if (cache->passes_on)
        pthread_mutex_unlock(&cache->owner);
}

struct tm_cache *tm_cache_next(struct tm_cache *cache, unsigned *arena_index) {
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
