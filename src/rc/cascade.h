/* cascade.h: the one loop that closes and frees dead objects, however they were released. */
#ifndef TM_RC_CASCADE_H
#define TM_RC_CASCADE_H

#include "pool/annotate.h"
#include "queue/route.h"
#include "rc/check.h"

/* Work that one thread at a time does. The lists go through the headers. All zeros is no work. */
struct tm_cascade {
    void *dead; /* not closed yet */
    void *open; /* closed, and has references left from cursor on */
    struct tm_rc_cursor cursor;
    void *borrowed; /* finished, but for borrows that the rest may yet end */
    size_t objects; /* in all three */
    bool gives;     /* something was handed to a queue since it was last empty: see turns.h */
};

/* A stretch of work on a cascade, on the stack of the thread that does it. */
struct tm_run_frame {
    struct tm_cascade *cascade; /* takes what the callbacks release */
    size_t steps;               /* that are left */
    struct tm_run_frame *outer;
    void **spared; /* if set, objects wait in this list instead of being disposed of and freed */
    bool of_queue;
    bool is_giver;
    struct tm_parked_route route;
};

/* A close that has not returned yet. */
struct tm_close_frame {
    const struct tm_rc_shape *shape;
    struct tm_close_frame *outer;
    uintptr_t stack; /* where the outermost one began */
};

/* What a thread keeps for counted objects. */
struct tm_rc_self {
    struct tm_run_frame *running;
    struct tm_close_frame *closing;
    size_t budget; /* 0 for none */
    bool owes;     /* there is a budget and a backlog */
    bool is_ending;
    /* The thread's cache, or NULL if making an object takes more than a block from there. */
    struct tm_cache *quick_cache;
    struct tm_cascade backlog;
    size_t backlogs_finished;
};

extern TM_HIDDEN TM_THREAD_LOCAL struct tm_rc_self tm_rc_self;

TM_INLINE void tm_cascade_add(struct tm_cascade *cascade, void *object) {
    tm_rc_link(object, cascade->dead, __ATOMIC_RELAXED);
    cascade->dead = object;
    cascade->objects++;
}

/* Do at most steps steps, and return how many are left over: all, if it is not this cascade's turn.
 */
size_t tm_cascade_run(struct tm_cascade *cascade, size_t steps);

/* Whether bare objects may go straight into the thread's cache. */
TM_INLINE bool tm_cascade_may_be_quick(void) {
    return !TM_ANNOTATED && tm_self.cache && !tm_rc_checking();
}

/* If so, the whole cascade from a dead, bare object without a close. */
void tm_cascade_run_bare(void *object, const struct tm_rc_shape *shape);

/* tm_cascade_run() in parts. The first is false, with nothing begun, if it is not the cascade's
 * turn. */
bool tm_cascade_enter(struct tm_run_frame *run, struct tm_cascade *cascade, size_t steps);
void tm_cascade_work(struct tm_run_frame *run);
void tm_cascade_leave(struct tm_run_frame *run);

/* Before handing an object to the queue whose cascade is taker: make this thread's other unfinished
 * cascades take turns with that. False if it has none. */
bool tm_cascade_start_giving(const struct tm_cascade *taker);

/* The parts of an object's end, within a run: */

/* run its close, with its count left as it is or set to closing, */
void tm_cascade_call_close(void *object, const struct tm_rc_shape *shape);
void tm_cascade_close(void *object, const struct tm_rc_shape *shape);
/* release a step's worth of its references (true if there may be more), */
bool tm_cascade_release_some(struct tm_run_frame *run, void *object, struct tm_rc_cursor *cursor);
/* and dispose of it and free it. */
void tm_cascade_finish(struct tm_run_frame *run, void *object);

#endif
