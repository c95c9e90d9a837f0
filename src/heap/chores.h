/* chores.h: housekeeping, which visits all three tiers from the top.
 *
 * A slow call that leaves the account over its allowance gives pages back there and then. What
 * depends on time (aging, expiry, pending lists) is done a bounded step at a time, on one countdown
 * of bytes allocated: seldom while there is nothing to do, and often while there is. */
#ifndef TM_HEAP_CHORES_H
#define TM_HEAP_CHORES_H

#include "heap/self.h"

/* Whether a plain allocation of this size is the watcher's. There is a watcher. */
bool tm_chores_sample(size_t size);

void tm_chores_fall_due(struct tm_heap *heap);
void tm_chores_run(struct tm_heap *heap, size_t size);

/* Count the credit that has been spent, and lend anew. */
void tm_chores_lend(void);

/* These two go around each slow call, which makes or frees a block of this size. The clock is read
 * before it, so that the pages are stamped with the right time. */
TM_INLINE void tm_chores_before(struct tm_heap *heap, size_t size) {
    tm_self.until_chores -=
        (ptrdiff_t)(size <= TM_SMALL_MAX ? size + TM_SLOW_CALL_COST
                                         : size / TM_SLOW_CALL_SHARE + TM_SLOW_CALL_COST);
    if (TM_UNLIKELY(tm_self.until_chores < tm_self.lent - tm_self.credit) ||
        (size >= TM_LARGE_MIN && !tm_read(&heap->account.now_ms))) /* it has never been read */
        tm_chores_fall_due(heap);
}

TM_INLINE void tm_chores_after(struct tm_heap *heap, size_t size) {
    if (TM_UNLIKELY(tm_self.chores_due | tm_read(&heap->account.over)))
        tm_chores_run(heap, size);
}

/* One step of what depends on time, for the background thread. False if there was none. */
bool tm_chores_step(void);

/* Send the calling thread's plain allocations to heap, or with NULL to the process heap again.
 * Returns where they went before. */
struct tm_heap *tm_chores_route(struct tm_heap *heap);

#endif
