/* route.h: the program's callbacks run outside the calling thread's route.
 *
 * A close or a destructor belongs to whoever made the object, and the route to whoever happens to
 * pay for the work. What the callback allocates must not die with that one's heap. */
#ifndef TM_QUEUE_ROUTE_H
#define TM_QUEUE_ROUTE_H

#include "heap/self.h"

/* On the stack of a function that runs callbacks. */
struct tm_parked_route {
    struct tm_heap *heap;
    struct tm_parked_route *outer;
    bool listed;
};

void tm_route_park_slowly(struct tm_parked_route *parked);
void tm_route_resume_slowly(const struct tm_parked_route *parked);

TM_INLINE void tm_route_park(struct tm_parked_route *parked) {
    parked->listed = tm_self.route != NULL;
    if (TM_UNLIKELY(parked->listed))
        tm_route_park_slowly(parked);
}

TM_INLINE void tm_route_resume(const struct tm_parked_route *parked) {
    if (TM_UNLIKELY(parked->listed))
        tm_route_resume_slowly(parked);
}

/* For a heap that is being destroyed, perhaps by a callback: no route resumes there. */
void tm_parked_route_forget(const struct tm_heap *heap);

#endif
