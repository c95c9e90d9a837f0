/* arena.h: one arena: its try-lock, and serving and taking back blocks of every kind. */
#ifndef TM_HEAP_ARENA_H
#define TM_HEAP_ARENA_H

#include "heap/types.h"

/* One attempt. An arena that was busy at a fork stays busy in the child for good, which is all that
 * it takes to make fork safe. */
TM_INLINE bool tm_arena_try(struct tm_arena *arena) {
    TM_STEP();
    unsigned nobody = 0;
    return atomic_compare_exchange_strong_explicit(&arena->lock, &nobody, tm_current_generation(),
                                                   memory_order_acquire, memory_order_relaxed);
}

TM_INLINE void tm_arena_unlock(struct tm_arena *arena) {
    atomic_store_explicit(&arena->lock, 0, memory_order_release);
}

/* For bulk work only: keep trying. False if the arena is frozen, or is still busy when *waited_ms,
 * which starts at 0 and is summed over all the arenas of one job, has reached 100. */
bool tm_arena_insist(struct tm_arena *arena, unsigned *waited_ms);

/* Add an arena to heap, and return it locked. NULL if there is no memory or no slot for it. */
struct tm_arena *tm_arena_create(struct tm_heap *heap);

/* The arena of any block. */
struct tm_arena *tm_arena_of(const void *block);

/* Return blocks[0] to its arena, and with it a bounded number of the others that are from there
 * too. They are marked, and at most TM_BATCH. If the arena is busy they go on its pending list.
 * Returns how many are left, now at the front of the array. The caller holds no lock. */
unsigned tm_arena_give(void **blocks, unsigned count);

/* For the rest, the caller holds the lock. */

/* Serve a request, and return how many blocks it got. Those for a slab class come marked. */
unsigned tm_arena_serve(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach);

/* Free up to TM_BATCH pending blocks. False if none could be had. */
bool tm_arena_drain(struct tm_arena *arena);

#endif
