/* cascade.h: the one loop that closes and frees dead objects, however they were released. */
#ifndef TM_RC_CASCADE_H
#define TM_RC_CASCADE_H

#include "rc/object.h"

/* Work that one thread at a time does. The lists go through the headers. All zeros is no work. */
struct tm_cascade {
    void *dead; /* not closed yet */
    void *open; /* closed, and has references left from cursor on */
    struct tm_rc_cursor cursor;
    void *borrowed; /* finished, but for borrows that the rest may yet end */
    size_t objects; /* in all three */
};

/* What a thread keeps for counted objects. */
struct tm_rc_self {
    struct tm_cascade *running; /* whose callback is on the stack, and takes what that releases */
    size_t budget;              /* 0 for none */
    bool owes;                  /* there is a budget and a backlog */
    struct tm_cascade backlog;
};

extern TM_HIDDEN TM_THREAD_LOCAL struct tm_rc_self tm_rc_self;

TM_INLINE void tm_cascade_add(struct tm_cascade *cascade, void *object) {
    tm_rc_link(object, cascade->dead, __ATOMIC_RELAXED);
    cascade->dead = object;
    cascade->objects++;
}

/* Do at most steps steps, and return how many are left over. */
size_t tm_cascade_run(struct tm_cascade *cascade, size_t steps);

/* The parts of an object's end, for a caller that has made cascade the running one: */

/* run its close, */
void tm_cascade_close(void *object, const struct tm_rc_shape *shape);
/* release all its references, */
void tm_cascade_release_refs(struct tm_cascade *cascade, void *object);
/* and dispose of it and free it. */
void tm_cascade_finish(struct tm_cascade *cascade, void *object);

#endif
