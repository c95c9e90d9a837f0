/* caches.pml: threads come and go, and adopt the caches of those that have ended, whether or not
 * their exit handlers ran. A thread that never allocated may fork, and its child starts a thread.
 *
 * Stands for src/heap/cache/cache.c: tm_cache_acquire reuse_or_make try_to_own tm_cache_abandon leave_home
 *
 * BUG_UNLOCKS_BEFORE_FLUSH breaks one_user: the next owner meets the last one's flush.
 * BUG_KEEPS_POINTER breaks one_user: a later destructor's free uses a cache that has passed on.
 * BUG_ADOPTS_VANISHED breaks one_user: a child adopts a cache that was left half changed.
 * BUG_NOT_ROBUST breaks no_cache_is_lost: a thread without an exit handler keeps its cache.
 * BUG_DEAD_STAY_COUNTED breaks homes_add_up: an adopter does not count the dead owner out. */
#include "parts/promise.pml"

#define THREADS 3

mtype = { UNLOCKED, HELD, OWNER_DEAD };
mtype owner[THREADS + 1];
byte cache_generation[THREADS + 1];
bool changing[THREADS + 1];

byte generation = 1, caches, threads;
bool arena_locked;
bool one_user = true, no_cache_is_lost = true, homes_add_up = true;

inline use_bins() {
    atomic { keep(one_user, !changing[cache]); changing[cache] = true };
    changing[cache] = false
}

inline leave_home() {
    atomic { keep(homes_add_up, threads > 0); threads-- };
    cache_generation[cache] = 0
}

inline reuse_or_make() {
    for (cache : 1 .. caches) {
        if
        :: atomic { owner[cache] == UNLOCKED -> owner[cache] = HELD }; break
        :: atomic { owner[cache] == OWNER_DEAD -> owner[cache] = HELD };
#ifndef BUG_DEAD_STAY_COUNTED
           leave_home();
#endif
           break
#ifdef BUG_ADOPTS_VANISHED
        :: cache_generation[cache] && cache_generation[cache] != generation -> break
#endif
        :: owner[cache] == HELD
        fi
    };
    if
    :: cache > caches -> owner[cache] = HELD; caches = cache
    :: else
    fi
}

inline on_thread_exit() {
#ifdef BUG_UNLOCKS_BEFORE_FLUSH
    leave_home(); owner[cache] = UNLOCKED; use_bins();
#else
    use_bins(); leave_home(); owner[cache] = UNLOCKED;
#endif
#ifndef BUG_KEEPS_POINTER
    cache = 0
#endif
}

/* A thread that finds the arena busy goes to another, which is as if it came later. */
inline life() {
    atomic { !arena_locked -> arena_locked = true };
    reuse_or_make();
    threads++;
    arena_locked = false;
    cache_generation[cache] = generation;
    use_bins();
    if
    :: on_thread_exit();
       if
       :: cache -> use_bins() /* a free in a later destructor */
       :: else
       fi
    :: true -> /* its first call came after the last round of destructors; now the kernel acts */
#ifdef BUG_NOT_ROBUST
       skip
#else
       owner[cache] = OWNER_DEAD
#endif
    fi
}

proctype thread() provided (generation == 1) { byte cache; life() }
proctype thread_of_child() { byte cache; life() }

init {
    byte i, dead;
    atomic { run thread(); run thread() };
    if
    :: atomic { generation++; run thread_of_child() }
    :: run thread();
       timeout;
       atomic {
           for (i : 1 .. caches) {
               keep(no_cache_is_lost, owner[i] != HELD);
               dead = dead + (owner[i] == OWNER_DEAD)
           };
           keep(homes_add_up, threads == dead)
       }
    fi
}
