/* purge.h: giving an arena's free memory back, a step at a time or all at once.
 *
 * A sweep goes over the page bitmaps once for each purge_delay. It purges the pages that were idle
 * at the sweep before and have not been used since, so a page goes after one to two delays.
 * A sweep also comes whenever the arena has grown by a 16th: pages that lay idle all through that
 * were of no use to it, and would only add to its peak. */
#ifndef TM_HEAP_PURGE_H
#define TM_HEAP_PURGE_H

#include "heap/types.h"

/* Whether tm_purge_step() has work. A hint, read without the lock. */
bool tm_purge_is_due(struct tm_arena *arena, uint64_t now_ms);

/* For the rest, the caller holds the lock. */

/* One bounded step, with at most one system call. False if there was nothing to do. */
bool tm_purge_step(struct tm_arena *arena, uint64_t now_ms);

/* Bulk work: free the pending blocks, dissolve the sparse slabs, and give back all that is free. */
void tm_purge_all(struct tm_arena *arena);

#endif
