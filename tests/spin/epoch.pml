/* epoch.pml: a writer replaces a block twice, while a collector frees the old ones and two readers
 * look at them. One reader has a word, and the other is unlisted. The stores to that word wait in a
 * store buffer, as on x86, until a fence or the barrier empties it. The list of retired entries is
 * a set here: handoff.pml checks the real one.
 *
 * Stands for include/tmmalloc/epoch.h: tm_epoch_enter tm_epoch_leave
 * Stands for src/lifetime/readers.c: tm_epoch_enter_slowly tm_epoch_leave_slowly on_thread_exit
 * Stands for src/lifetime/readers.c: tm_grace_begin tm_grace_is_over is_earlier
 * Stands for src/lifetime/epoch.c: ripen hand_out
 *
 * BUG_NO_BARRIER breaks no_use_after_free: the collector misses a store that is still buffered.
 * BUG_NO_FENCE breaks no_use_after_free: the same, on a kernel without membarrier(2).
 * BUG_GATHERS_WHILE_WAITING breaks no_use_after_free: an entry joins a round that has begun.
 * BUG_INNER_LEAVE_ENDS breaks no_use_after_free: a nested section is not counted.
 * BUG_IGNORES_UNLISTED breaks no_use_after_free: only readers with a word are waited for.
 * BUG_EXIT_KEEPS_SECTION breaks all_are_freed: a thread that ends in a section holds all back. */
#include "parts/promise.pml"

#define TICK 2

byte clock = 1, word, unlisted;
bool has_barrier;

chan buffer = [4] of { byte };
byte own_word; /* as its reader sees it */

byte current = 1, incoming, round, freed; /* a block, and three sets */
mtype = { GATHERING, WAITING, HANDING_OUT };
mtype phase = GATHERING;
bool no_use_after_free = true, all_are_freed = true;

inline store(value) { atomic { nfull(buffer) -> own_word = value; buffer ! own_word } }

inline empty_buffer() {
    d_step {
        do
        :: len(buffer) -> buffer ? word
        :: else -> break
        od;
        skip
    }
}

proctype memory() {
    do
    :: buffer ? word
    od
}

inline enter() {
    if
    :: own_word ->
#ifndef BUG_INNER_LEAVE_ENDS
       nested++
#else
       skip
#endif
    :: else ->
       now = clock; store(now); now = 0;
#ifndef BUG_NO_FENCE
       if
       :: !has_barrier -> empty_buffer()
       :: else
       fi
#endif
    fi;
    skip
}

inline leave() {
    if
    :: nested -> nested--
    :: else -> store(0)
    fi
}

#define look() atomic { keep(no_use_after_free, !(freed & 1 << block)); block = 0 }

proctype reader() {
    byte now, nested, block;
    enter(); block = current; look(); leave();
    enter(); block = current; enter(); leave(); look();
#ifndef BUG_EXIT_KEEPS_SECTION
    store(0) /* it ends inside the section */
#endif
}

proctype unlisted_reader() {
    byte block;
    unlisted++; block = current; look(); unlisted--
}

proctype writer() {
    current = 2; incoming = incoming | 1 << 1;
    current = 3; incoming = incoming | 1 << 2
}

#define gather() atomic { round = round | incoming; incoming = 0 }

/* Whoever holds the collector's lock. A phase that cannot go on is tried again at a later call. */
proctype collector() {
    do
    :: phase == GATHERING && incoming ->
       gather();
#ifndef BUG_NO_BARRIER
       if
       :: has_barrier -> empty_buffer()
       :: else
       fi;
#endif
       clock = clock + TICK;
       phase = WAITING
#ifdef BUG_GATHERS_WHILE_WAITING
    :: phase == WAITING && incoming -> gather()
#endif
    :: phase == WAITING && (!word || word == clock) ->
#ifndef BUG_IGNORES_UNLISTED
       !unlisted;
#endif
       phase = HANDING_OUT
    :: phase == HANDING_OUT -> atomic { freed = freed | round; round = 0; phase = GATHERING }
    od
}

init {
    atomic {
        if
        :: has_barrier = true
        :: has_barrier = false
        fi;
        run memory(); run reader(); run unlisted_reader(); run writer(); run collector()
    };
    timeout;
    keep(all_are_freed, freed == 6)
}
