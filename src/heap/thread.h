/* thread.h: giving a thread its cache, and taking it back at the thread's exit. */
#ifndef TM_HEAP_THREAD_H
#define TM_HEAP_THREAD_H

#include "heap/self.h"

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

/* Go over every cache that any thread has had, without a lock. NULL starts, and ends. */
struct tm_cache *tm_thread_next_cache(struct tm_cache *cache, unsigned *arena_index);

#endif
