/* chores.h: pacing. Ordinary calls pay for aging the cache, for draining pending lists and for
 * purging, one bounded step every so many calls: seldom while there is nothing to do, and often
 * while there is. The same countdown picks the allocations that a watcher samples. */
#ifndef TM_HEAP_CHORES_H
#define TM_HEAP_CHORES_H

#include "heap/self.h"

/* Do one step for heap, if one is due in the next few arenas. False if there was none. */
bool tm_chores_step(struct tm_heap *heap, uint64_t now_ms);

/* Do a step, and set when the calling thread does its next. */
void tm_chores_run(struct tm_heap *heap);

/* Pay for a plain allocation. True if it is the watcher's. */
bool tm_chores_spend(struct tm_heap *heap, size_t size);

/* Pay for a slow call, which stands for several fast ones. */
TM_INLINE void tm_chores_nudge(struct tm_heap *heap) {
    if (TM_UNLIKELY((tm_self.patience -= 4) < 0))
        tm_chores_run(heap);
}

/* Send the calling thread's plain allocations to heap, or with NULL to the process heap again.
 * Returns where they went before. */
struct tm_heap *tm_chores_route(struct tm_heap *heap);

#endif
