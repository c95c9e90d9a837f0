/* arena.pml: three threads allocate from one arena and free into it, under its try-lock or by way
 * of its pending list. The first of them may fork at any moment between its calls.
 *
 * Stands for src/heap/arena/arena.h: tm_arena_try tm_arena_unlock
 * Stands for src/heap/arena/arena.c: tm_arena_give leave_pending tm_arena_drain
 * Stands for src/heap/arena/heap.c: tm_heap_serve
 * Stands for src/heap/arena/purge.c: tm_heap_tidy_step
 *
 * BUG_TRY_IS_TWO_STEPS breaks one_inside: the lock is tested, and then set.
 * BUG_DRAINS_AFTER_UNLOCK breaks one_inside: the pending list is drained without the lock.
 * BUG_CHILD_UNLOCKS breaks one_inside: a child uses an arena that was left half changed.
 * BUG_NO_CHORES breaks every_block_returns: a block pushed just after the holder's drain stays. */
#define ENTRIES 3
#define LANES 2
#include "parts/promise.pml"
#include "parts/list.pml"

byte lock, free_blocks; /* a set */
bool changing, forked;
bool one_inside = true, freed_once = true, every_block_returns = true;

inline try_lock() {
#ifdef BUG_TRY_IS_TWO_STEPS
    got = !lock;
    lock = (got -> generation : lock)
#else
    atomic { got = !lock; lock = (got -> generation : lock) }
#endif
}

/* Any change to the arena takes more than one step. */
inline flip_block() {
    atomic { keep(one_inside, !changing); changing = true };
    atomic { free_blocks = free_blocks ^ 1 << block; changing = false }
}

inline free_own() {
    keep(freed_once, !(free_blocks & 1 << block));
    flip_block();
    block = 0
}

inline drain() {
    if
    :: count ->
       take(2);
       do
       :: taken -> next_taken(block); free_own()
       :: else -> break
       od
    :: else
    fi
}

inline give() {
    try_lock();
    if
#ifdef BUG_DRAINS_AFTER_UNLOCK
    :: got -> free_own(); lock = 0; drain()
#else
    :: got -> free_own(); drain(); lock = 0
#endif
    :: else -> push(block, block, 1); block = 0
    fi
}

/* Leaves block at 0 if another arena has to serve. */
inline serve() {
    try_lock();
    if
    :: got ->
       drain();
       block = (free_blocks & 2 -> 1 : (free_blocks & 4 -> 2 : (free_blocks & 8 -> 3 : 0)));
       if
       :: block -> flip_block()
       :: else
       fi;
       lock = 0
    :: else
    fi
}

inline allocate_and_free() {
    serve();
    if
    :: block -> give()
    :: else
    fi
}

proctype thread(byte block) provided (!forked) {
    PUSHER; TAKER; bool got;
    give();
    if
    :: _pid == 1 -> allocate_and_free()
    :: else
    fi
}

init {
    PUSHER; TAKER; bool got; byte block = 1;
    atomic { run thread(2); run thread(3) };
    give();
    if
    :: atomic { forked = true; generation++ };
#ifdef BUG_CHILD_UNLOCKS
       lock = 0;
#endif
       allocate_and_free()
    :: true ->
       timeout;
#ifndef BUG_NO_CHORES
       do
       :: count -> try_lock(); assert(got); drain(); lock = 0
       :: else -> break
       od;
#endif
       keep(every_block_returns, free_blocks == 14)
    fi
}
