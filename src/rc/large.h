/* large.h: where the counted objects are that lie in no slab.
 *
 * The heap cannot resume a walk of its pool blocks, whose borders move. So each such block is noted
 * here, in a byte for each 256 bytes of addresses. No two of them start that close together. */
#ifndef TM_RC_LARGE_H
#define TM_RC_LARGE_H

#include "heap/arena/counted_walk.h"

/* False if there is no memory. Any thread may add and remove, and neither waits. */
bool tm_large_add(const void *block);
void tm_large_remove(const void *block);

/* Whether an address, which may be stale, is the start of a noted block. */
bool tm_large_has(const void *block);

/* The first block from *at on, or NULL after a bounded amount of looking. Moves *at on, in the end
 * to TM_WALK_END. */
char *tm_large_next(uint64_t *at);

/* The last block that starts at or before p, or NULL. Linear in the distance. */
char *tm_large_before(const void *p);

#endif
