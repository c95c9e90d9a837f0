/* heap.h: a heap is a set of arenas. This finds one that is not busy and has room. */
#ifndef TM_HEAP_HEAP_H
#define TM_HEAP_HEAP_H

#include "heap/types.h"

/* Serve a request from the calling thread's home arena, another one, or a new one. Returns how many
 * blocks it got. It passes over the heap's arenas three times at most, and waits for none. */
unsigned tm_heap_serve(struct tm_heap *heap, struct tm_request *request);

/* Lock the arena of the process heap that is home to the fewest threads, or failing that any other,
 * or a new one. NULL if there is no memory. */
struct tm_arena *tm_heap_lock_new_home(void);

/* Give back all the free memory of the heap's arenas. Bulk work. Arenas that are busy are skipped:
 * at once, or after insisting for a while. */
void tm_heap_purge(struct tm_heap *heap, bool insist);

/* Give back all of a separate heap's memory, live blocks included. No thread may be using it. */
void tm_heap_dismantle(struct tm_heap *heap);

#endif
