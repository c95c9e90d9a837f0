/* depot.pml: threads pass blocks of one class through a depot, whose lock they only try, and pass
 * an empty magazine through its spare. One of them may stop for good at any point, as in a fork.
 *
 * Stands for src/heap/cache/depot.c: tm_depot_take tm_depot_store tm_depots_flush end_interval
 * Stands for src/heap/cache/magazine.c: grow make_room
 *
 * BUG_TRUSTS_THE_HINT breaks one_holder: a taker uses the count that it read without the lock.
 * BUG_UNLOCKS_EARLY breaks one_holder: blocks are copied out after the lock is let go.
 * BUG_DROPS_WHEN_BUSY breaks no_block_is_lost: a block that meets a busy depot goes nowhere.
 * BUG_LOADS_THE_SPARE breaks one_magazine_user: the spare is read and then cleared, not exchanged.
 * BUG_STORES_THE_SPARE breaks no_magazine_is_lost: a new spare overwrites one that came meanwhile.
 * BUG_WAITS breaks nobody_waits: a thread waits for a lock whose holder has stopped. */
#include "parts/promise.pml"

#define CAPACITY 2

mtype = { IN_THREAD, IN_DEPOT, IN_ARENA };
mtype place[4];    /* of blocks 1 to 3 */
mtype magazine[3]; /* of magazines 1 and 2: IN_DEPOT is the spare, and IN_ARENA is free */

bool locked, stopped;
byte slots[CAPACITY], count, spare, finished;
bool one_holder = true, no_block_is_lost = true, nobody_waits = true;
bool one_magazine_user = true, no_magazine_is_lost = true;

inline try_lock() {
#ifdef BUG_WAITS
    atomic { !locked -> locked = true; got = true }
#else
    atomic { got = !locked; locked = true }
#endif
}

inline move(from, to) {
    atomic { keep(one_holder, place[block] == from); place[block] = to }
}

inline claim(to) {
    atomic {
        if
        :: old -> keep(one_magazine_user, magazine[old] == IN_DEPOT); magazine[old] = to
        :: else
        fi;
        old = 0
    }
}

/* make_room(): a thread that only frees takes the spare, and its block goes down. */
inline free_block() {
    if
    :: spare ->
#ifdef BUG_LOADS_THE_SPARE
       old = spare; spare = 0;
#else
       atomic { old = spare; spare = 0 };
#endif
       claim(IN_THREAD)
    :: else
    fi;
    try_lock();
    if
    :: got ->
       held = count;
       if
       :: held < CAPACITY -> slots[held] = block; move(IN_THREAD, IN_DEPOT); count = held + 1
       :: else -> move(IN_THREAD, IN_ARENA)
       fi;
       locked = false
    :: else ->
#ifndef BUG_DROPS_WHEN_BUSY
       move(IN_THREAD, IN_ARENA)
#else
       skip
#endif
    fi
}

/* grow() and tm_depot_take(): a thread that misses leaves a spare, and takes a block. */
inline miss(own) {
    if
    :: !spare ->
#ifdef BUG_STORES_THE_SPARE
       atomic { magazine[own] = IN_DEPOT; spare = own };
#else
       atomic { magazine[own] = IN_DEPOT; old = spare; spare = own };
#endif
       claim(IN_ARENA)
    :: else
    fi;
    block = 0;
    held = count;
    if
    :: held -> try_lock()
    :: else -> got = false
    fi;
    if
    :: got ->
#ifndef BUG_TRUSTS_THE_HINT
       held = count;
#endif
       if
       :: held ->
#ifdef BUG_UNLOCKS_EARLY
          count = held - 1; locked = false; block = slots[held - 1]; move(IN_DEPOT, IN_THREAD)
#else
          block = slots[held - 1]; move(IN_DEPOT, IN_THREAD); count = held - 1; locked = false
#endif
       :: else -> locked = false
       fi
    :: else
    fi
}

inline flush() {
    try_lock();
    if
    :: got ->
       do
       :: count -> block = slots[count - 1]; move(IN_DEPOT, IN_ARENA); count--
       :: else -> break
       od;
       atomic { old = spare; spare = 0 };
       claim(IN_ARENA);
       locked = false
    :: else
    fi
}

inline use(own) {
    miss(own);
    if
    :: block -> free_block()
    :: else
    fi;
    finished = finished | own
}

proctype stoppable_user() provided (!stopped) { byte block, held, old; bool got; use(1) }
proctype user() { byte block, held, old; bool got; use(2) }

proctype consumer() {
    byte block = 3, held, old;
    bool got;
    free_block();
    if
    :: flush()
    :: skip
    fi;
    finished = finished | 4
}

init {
    byte i, in_depot;
    atomic {
        place[1] = IN_DEPOT; slots[0] = 1; count = 1;
        if
        :: place[2] = IN_DEPOT; slots[1] = 2; count = 2
        :: place[2] = IN_ARENA
        fi;
        place[3] = IN_THREAD;
        run stoppable_user(); run user(); run consumer()
    };
    if
    :: stopped = true; timeout; keep(nobody_waits, (finished & 6) == 6)
    :: true ->
       timeout;
       atomic {
           for (i : 1 .. 3) {
               keep(no_block_is_lost, place[i] != IN_THREAD);
               in_depot = in_depot + (place[i] == IN_DEPOT)
           };
           keep(no_block_is_lost, in_depot == count);
           for (i : 1 .. 2) { keep(no_magazine_is_lost, magazine[i] != IN_DEPOT || spare == i) }
       }
    fi
}
