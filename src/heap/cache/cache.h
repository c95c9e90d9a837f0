/* cache.h: the top tier of the heap, which deals in blocks of a class.
 *
 * A thread has a magazine for each class: a stack of marked free blocks, which may be any thread's.
 * When it runs full or empty, a batch moves to or from the class's depot, and only failing that to
 * or from an arena. Magazines start with no capacity and earn it by being used. */
#ifndef TM_CACHE_CACHE_H
#define TM_CACHE_CACHE_H

#include "heap/arena/arena.h"

#include <pthread.h>

struct tm_magazine {
    void **slots;      /* slots[-1] is NULL, so that a pop needs no count */
    uint16_t room;     /* how many slots there are; the capacity may be less */
    uint8_t transfer;  /* what it moves at a time while it only fills, or only empties */
    uint8_t misses;    /* until the class has earned a magazine */
    bool overflowed;   /* since the last miss */
    bool keeps_blocks; /* a small class: its refills are pool blocks, so it keeps those too */
};

/* One word for each layer above, kept for the cache's later owners. Zero at first. */
enum tm_attachment { TM_ATTACH_RC, TM_ATTACH_EPOCH, TM_ATTACH_INSPECT, TM_ATTACHMENTS };

/* A thread's cache. It is never freed: it passes to a later thread, and stays in its arena's list
 * of caches, so that any thread can go over all of them without a lock. */
struct tm_cache {
    void **tops[TM_CLASSES], **ends[TM_CLASSES]; /* the owner only */

    /* The inline paths look everything up here, and miss where they find zeros. That is how
     * tm_cache_divert() sends a thread's calls the slow way at no cost to other threads. */
    size_t mid_span; /* TM_MID_MAX - TM_SMALL_MAX */
    uint8_t small_classes[TM_SMALL_MAX / 16 + 1];
    /* Slot offsets, and no others, give a product with the reciprocal that is below the limit. */
    uint64_t reciprocals[TM_SLAB_KINDS], limits[TM_SLAB_KINDS];
    uint32_t offset_masks[TM_SLAB_KINDS];

    /* The owner only. */
    struct tm_magazine magazines[TM_CLASSES];
    size_t capacity_bytes;
    unsigned backoff; /* misses to go after a budget has refused, before the next try */
    unsigned victim;  /* the class that last gave up capacity for another */
    struct tm_arena *home;
    uint64_t aged_at;       /* 0 until the owner first does chores */
    unsigned aging;         /* the class that the round of aging has come to; 0 between rounds */
    unsigned aging_steps;   /* spent on that class */
    unsigned flushes_heard; /* see tm_cache_ask_all_to_flush() */
    tm_counter allocated;   /* about how many bytes its owners have asked for */

    /* Written before the cache is listed, or in a new child. */
    struct tm_cache *next;
    /* False for a cache that has no later owner and so needs no mutex: that of the thread which
     * forked, and the process's first, which spares a small program 64 KiB of libc's pages. */
    bool passes_on;

    atomic_bool diverted; /* relaxed: the owner may notice a change a few calls late */
    /* That of the owner, or 0 without one. An earlier one means that it vanished in a fork.
     * Relaxed: owner orders the hand-over. */
    _Atomic unsigned generation;
    /* Held by the owner for life, and only ever tried. It is robust, so the kernel frees the cache
     * of a thread whose first call came too late for the exit handler to run. */
    pthread_mutex_t owner;
    void *_Atomic attachments[TM_ATTACHMENTS];
};

/* The top block of a magazine, or NULL; and taking it. It still has its mark. */
TM_INLINE void *tm_magazine_peek(const struct tm_cache *cache, size_t size_class) {
    return cache->tops[size_class][-1];
}
TM_INLINE void tm_magazine_drop(struct tm_cache *cache, size_t size_class) {
    cache->tops[size_class]--;
}

TM_INLINE size_t tm_magazine_space(const struct tm_cache *cache, size_t size_class) {
    return (size_t)(cache->ends[size_class] - cache->tops[size_class]);
}
TM_INLINE void tm_magazine_push(struct tm_cache *cache, size_t size_class, void *block) {
    *cache->tops[size_class]++ = block;
}

/* ---- magazine.c: for the cache's owner ---- */

/* A block of a class, from its magazine or else from further down, or NULL. It may still have its
 * mark. request gives the exact size, the alignment and the type. */
void *tm_cache_get(struct tm_cache *cache, unsigned size_class, struct tm_request *request);

/* The same from the depot alone, for an empty magazine, which that refills. */
void *tm_cache_reload(struct tm_cache *cache, unsigned size_class);

/* Keep a retired block of a class, or pass it down. Allocates nothing. */
void tm_cache_put(struct tm_cache *cache, unsigned size_class, void *block);

/* Return a retired block to its arena that was cut to its exact size, for a request of this class.
 */
void tm_cache_pass(unsigned size_class, void *block);

/* One bounded step of aging. False if none is due. */
bool tm_cache_age(struct tm_cache *cache, uint64_t now_ms);

/* Empty every magazine, and take its capacity away. Bounded by the size of a full cache. */
void tm_cache_flush(struct tm_cache *cache);

/* Have every thread empty its cache, in steps, as soon as it next does chores. */
void tm_cache_ask_all_to_flush(void);

/* NULL if the cache is sound. Otherwise words for what is not, and its place in *where. */
const char *tm_cache_find_damage(const struct tm_cache *cache, const void **where);

/* ---- depot.c ---- */

/* One bounded step of aging the depots. False if none is due. */
bool tm_depots_age(uint64_t now_ms);

/* Empty all depots that are not busy. Bulk work. */
void tm_depots_flush(void);

/* How many blocks of a class an arena's depot holds. An estimate. */
size_t tm_depot_count(struct tm_arena *arena, unsigned size_class);

/* ---- cache.c ---- */

/* Give the calling thread a home and a cache, new or left by another. NULL if there is no memory.
 */
struct tm_cache *tm_cache_acquire(void);

/* Empty the calling thread's cache, and leave it to a later thread. */
void tm_cache_abandon(struct tm_cache *cache);

/* Make the inline paths of a cache's owner miss, or work again. Any thread may. */
void tm_cache_divert(struct tm_cache *cache, bool diverted);

/* How many blocks a magazine holds. Any thread may ask, and gets an estimate. */
size_t tm_cache_count(const struct tm_cache *cache, unsigned size_class);

/* Go over every cache that any thread has had, without a lock. NULL starts, and ends. */
struct tm_cache *tm_cache_next(struct tm_cache *cache, unsigned *arena_index);

#endif
