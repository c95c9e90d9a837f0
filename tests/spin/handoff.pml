/* handoff.pml: the wait-free list, with a pusher that stops anywhere, and a fork at any moment.
 * src/rc/handover.c is the same list without the count, taken one entry at a time.
 *
 * Stands for src/base/handoff.c: tm_handoff_push take_from_lane tm_handoff_take
 * Stands for src/rc/handover.c: tm_rc_release_to take_from_lane take
 *
 * BUG_NO_EXCHANGE breaks links_are_sound: the head is loaded and then stored, so chains merge.
 * BUG_NO_UNWRITTEN_MARK breaks links_are_sound: a link keeps its old bytes until it is written.
 * BUG_COUNTS_LATE breaks count_covers_entries: an entry can be taken before it is counted.
 * BUG_ONE_LANE breaks later_entries_come_out: the taker cannot get past a stopped pusher.
 * BUG_IGNORES_GENERATION breaks later_entries_come_out: a child waits for vanished pushers. */
#define ENTRIES 5
#ifdef BUG_ONE_LANE
#define LANES 1
#else
#define LANES 2
#endif
#include "parts/promise.pml"
#include "parts/list.pml"

bool stopped, forked;
byte later, arrived; /* sets of entries: pushed since the stop or the fork, and taken */
bool nothing_is_lost = true, taken_once = true, later_entries_come_out = true;

proctype chain_pusher() provided (!stopped && !forked) {
    PUSHER;
    next[1] = 2;
    push(1, 2, 2)
}

inline push_one(entry) {
    later = later | (stopped || forked) << entry;
    push(entry, entry, 1)
}

proctype pusher() provided (!forked) {
    PUSHER;
    push_one(3);
    push_one(4)
}

inline receive(most) {
    take(most);
    do
    :: taken ->
       atomic {
           next_taken(entry);
           keep(taken_once, !(arrived & 1 << entry));
           arrived = arrived | 1 << entry; entry = 0
       }
    :: else -> break
    od
}

init {
    PUSHER; TAKER; byte entry;
    atomic {
        for (entry : 1 .. ENTRIES) { next[entry] = GARBAGE };
        entry = 0;
        run chain_pusher(); run pusher()
    };
    do
    :: receive(1)
    :: receive(2)
    :: !stopped -> stopped = true
    :: atomic { forked = true; later = 0; generation++ }; break
    :: break
    od;
    push_one(5);
    timeout; /* the others have ended, or cannot run */
    receive(ENTRIES);
    keep(later_entries_come_out, (arrived & later) == later);
    if
    :: !forked ->
       stopped = false;
       timeout;
       receive(ENTRIES);
       keep(nothing_is_lost, arrived == (2 << ENTRIES) - 2 && count == 0)
    :: else
    fi
}
