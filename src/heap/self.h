/* self.h: what each thread has to itself: a few words of thread-local data, and its cache. */
#ifndef TM_HEAP_SELF_H
#define TM_HEAP_SELF_H

#include "heap/types.h"

#include <pthread.h>

/* A stack of marked free blocks of one class. Any thread's blocks may end up here. */
struct tm_bin {
    void **slots;
    _Atomic uint32_t count; /* relaxed: other threads read it for statistics only */
    uint32_t capacity;      /* 0 until the class is used enough */
    uint32_t reciprocal;    /* from tm_small_reciprocals, to have it at hand */
    uint16_t pressure;      /* slow calls since the capacity last grew */
    uint8_t misses;         /* in a row, with no free of this class in between */
    /* Whether it keeps pool blocks. A small class does so only while its refills come from the
     * pool: a few pool blocks going round among slots make the branch between the two
     * unpredictable. */
    bool keeps_blocks;
};

/* One word for each layer above, kept for the cache's later owners. Zero at first. */
enum tm_attachment { TM_ATTACH_RC, TM_ATTACH_EPOCH, TM_ATTACH_INSPECT, TM_ATTACHMENTS };

/* A thread's cache. It is never freed: it passes to a later thread, and stays in its arena's list
 * of caches, so that any thread can go over all of them without a lock. */
struct tm_cache {
    /* The owner only. */
    struct tm_bin bins[TM_CLASSES];
    size_t capacity_bytes; /* summed over the bins; at most the option thread_cache */
    struct tm_arena *home;
    uint64_t aged_at;       /* 0 until the owner first does chores */
    unsigned aging;         /* how far the current round of aging has come; 0 between rounds */
    unsigned growth_pause;  /* how many more tries at growing a bin to leave out */
    unsigned flushes_heard; /* see tm_cache_ask_all_to_flush() */

    /* Written before the cache is listed, or in a new child. */
    struct tm_cache *next;
    /* False for a cache that has no later owner and so needs no mutex: that of the thread which
     * forked, and the process's first, which spares a small program 64 KiB of libc's pages. */
    bool passes_on;

    /* That of the owner, or 0 without one. An earlier one means that it vanished in a fork.
     * Relaxed: owner orders the hand-over. */
    _Atomic unsigned generation;
    /* Held by the owner for life, and only ever tried. It is robust, so the kernel frees the cache
     * of a thread whose first call came too late for the exit handler to run. */
    pthread_mutex_t owner;
    void *_Atomic attachments[TM_ATTACHMENTS];
};

struct tm_self {
    struct tm_cache *cache; /* NULL before the first call, and after the exit handler */
    /* Each allocation is paid for from credit, and the one that cannot be takes the slow path,
     * which does chores and sampling. It is 0 without a cache and while there is a route, so the
     * fast path tests for neither. */
    ptrdiff_t credit;
    size_t weigh;          /* all ones once the thread has noticed a watcher, and 0 before */
    size_t beyond;         /* how much more than credit until the next sample */
    struct tm_heap *route; /* where plain allocations go, if not to the process heap */
    int patience;          /* a second countdown to chores, for slow calls */
    unsigned lender;       /* the arena that served last in place of the home */
    unsigned chore_cursor;
    uint32_t chores_at; /* low bits of the time of the last chores */
    bool exited;
};

extern TM_HIDDEN TM_THREAD_LOCAL struct tm_self tm_self;

/* What an allocation costs beyond its size. The fast path has this sum at hand from rounding. */
#define TM_CALL_COST ((size_t)15)

/* Only a watcher needs large blocks to cost their size; chores would come round too often. */
TM_INLINE size_t tm_cost_of(size_t size) {
    return (size <= TM_SMALL_MAX ? size : size & tm_self.weigh) + TM_CALL_COST;
}

TM_INLINE uint32_t tm_bin_count(const struct tm_bin *bin) {
    return atomic_load_explicit((_Atomic uint32_t *)&bin->count, memory_order_relaxed);
}

TM_INLINE void tm_bin_set_count(struct tm_bin *bin, uint32_t count) {
    atomic_store_explicit(&bin->count, count, memory_order_relaxed);
}

#endif
