/* queue.pml: a deferred-free queue with a worker, and a thread that pushes and drains. The queue's
 * maker pushes too, and then either destroys the queue, or forks and has its child drain.
 *
 * Stands for src/queue/queue.c: tm_queue_push drain_list try_lock tm_queue_drain
 * Stands for src/queue/queue.c: work tm_queue_destroy
 *
 * BUG_COUNTS_OUT_EARLY breaks backlog_covers_work: the backlog falls before the destructor ends.
 * BUG_LOSER_UNLOCKS breaks one_drainer: a failed try puts back the 0 that it hoped for.
 * BUG_DESTROY_SKIPS_LOCK breaks one_drainer: the last drain does not wait for the worker's.
 * BUG_DESTROY_FREES breaks no_use_after_free: the queue is freed under a worker that sleeps.
 * BUG_NO_TAKEOVER breaks all_are_finished: a child never gets a vanished drainer's lock. */
#define ENTRIES 3
#define LANES 2
#include "parts/promise.pml"
#include "parts/list.pml"

byte backlog, lock, worker = 1;
byte unfinished; /* a set */
byte drainer;    /* the generation of the thread that is inside a destructor */
bool forked, user_has_stopped, freed;
bool backlog_covers_work = true, one_drainer = true, no_use_after_free = true;
bool all_are_finished = true, finished_once = true, freed_once = true;

#define touch() keep(no_use_after_free, !freed)
#define free_queue() atomic { keep(freed_once, !freed); freed = true }

inline queue_push(node) {
    atomic { backlog++; unfinished = unfinished | 1 << node };
    push(node, node, 1)
}

inline try_lock() {
#ifdef BUG_NO_TAKEOVER
    atomic { touch(); got = !lock; lock = (got -> generation : lock) };
#else
    atomic { touch(); got = (lock != generation); lock = generation };
#endif
#ifdef BUG_LOSER_UNLOCKS
    lock = (got -> lock : 0)
#endif
}

inline count_out() {
    atomic { backlog--; keep(backlog_covers_work, backlog || !unfinished) }
}

inline drain_list(most) {
    atomic { keep(one_drainer, drainer != generation); drainer = generation; steps = most };
    do
    :: steps ->
       take(1);
       if
       :: !taken -> break
       :: else
       fi;
       next_taken(entry);
#ifdef BUG_COUNTS_OUT_EARLY
       count_out();
#endif
       atomic {
           keep(finished_once, (unfinished & 1 << entry) != 0);
           unfinished = unfinished & ~(1 << entry); entry = 0; steps--
       };
#ifndef BUG_COUNTS_OUT_EARLY
       count_out()
#endif
    :: else -> break
    od;
    atomic { drainer = 0; steps = 0 }
}

inline drain(most) {
    atomic { touch(); got = (backlog > 0) };
    if
    :: got -> try_lock()
    :: else
    fi;
    if
    :: got -> drain_list(most); atomic { touch(); lock = 0; got = false }
    :: else
    fi
}

#define DRAINER TAKER; byte entry, steps; bool got

proctype work() provided (!forked) {
    DRAINER;
    do
    :: atomic { worker -> touch() }; drain(2)
    :: atomic { !worker -> touch() }; break
    od;
    free_queue()
}

proctype user() provided (!forked) {
    PUSHER; DRAINER;
    queue_push(1);
    drain(1);
    user_has_stopped = true
}

init {
    PUSHER; DRAINER;
    atomic { run work(); run user() };
    queue_push(2);
    if
    :: atomic { forked = true; generation++ };
       queue_push(3);
       drain(ENTRIES);
       keep(all_are_finished, !(unfinished & 1 << 3))
    :: user_has_stopped ->
#ifndef BUG_DESTROY_SKIPS_LOCK
       do
       :: !got -> try_lock()
       :: else -> break
       od;
#endif
       drain_list(ENTRIES);
       keep(all_are_finished, !unfinished && !backlog);
#ifdef BUG_DESTROY_FREES
       freed = true;
#endif
       worker = 0;
       timeout;
       keep(freed_once, freed)
    fi
}
