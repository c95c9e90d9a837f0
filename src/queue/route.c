/* route.c: the routes that a thread has parked, innermost first. */
#include "queue/route.h"

#include "heap/chores.h"

static TM_THREAD_LOCAL struct tm_parked_route *innermost;

void tm_route_park_slowly(struct tm_parked_route *parked) {
    parked->heap = tm_chores_route(NULL);
    parked->outer = innermost;
    innermost = parked;
}

void tm_route_resume_slowly(const struct tm_parked_route *parked) {
    innermost = parked->outer;
    tm_chores_route(parked->heap);
}

void tm_parked_route_forget(const struct tm_heap *heap) {
    for (struct tm_parked_route *parked = innermost; parked; parked = parked->outer)
        if (parked->heap == heap)
            parked->heap = NULL;
}
