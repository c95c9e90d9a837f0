/* self.h: what each thread has to itself: a few words of thread-local data, and its cache. */
#ifndef TM_HEAP_SELF_H
#define TM_HEAP_SELF_H

#include "heap/cache/cache.h"

struct tm_self {
    /* The inline paths pay for each allocation from credit, and the one that cannot takes the slow
     * path. It is 0 without a cache and while there is a route, so they test for neither. */
    ptrdiff_t credit;
    struct tm_cache *tables; /* the cache, or without one a cache in which every lookup misses */
    size_t weigh;            /* all ones if mid-size blocks are to cost their size, or else 0 */

    struct tm_cache *cache; /* NULL before the first call, and after the exit handler */
    struct tm_heap *route;  /* where plain allocations go, if not to the process heap */
    /* The countdown to chores, and the distance to the next sample, when credit was last lent. */
    ptrdiff_t lent, until_chores;
    size_t until_sample;
    uint32_t chores_at; /* low bits of the time of the last chores */
    bool chores_due;
    bool sampling; /* it has noticed the watcher */
    bool nested;   /* in libc, whose function may be a wrapper that allocates */
    bool observing, exited;
};

extern TM_HIDDEN TM_THREAD_LOCAL struct tm_self tm_self;

/* What an allocation costs beyond its size. The inline path has this sum at hand from rounding. */
#define TM_CALL_COST ((size_t)15)

/* Send the thread's next allocation the slow way. */
TM_INLINE void tm_self_recall_credit(void) {
    tm_self.lent -= tm_self.credit;
    tm_self.credit = 0;
}

struct tm_cache *tm_thread_enrol(void);

/* The calling thread's cache, after setting up the heap and the thread if need be. NULL if there is
 * no memory for one, or the thread's exit handler has run: the heap works without. */
TM_INLINE struct tm_cache *tm_thread_cache(void) {
    return TM_LIKELY(tm_self.cache) ? tm_self.cache : tm_thread_enrol();
}

/* Make sure that TM_EVENT_THREAD_EXIT comes (once more) for the calling thread, if libc has a round
 * of thread destructors left. Having a cache implies it. */
void tm_thread_expect_exit(void);

/* In the child of a fork: the calling thread keeps its cache. The others' stay frozen for good. */
void tm_thread_after_fork(void);

#endif
