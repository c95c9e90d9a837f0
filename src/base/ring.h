/* ring.h: a circular doubly linked list, held by a pointer to its first link. NULL is empty. */
#ifndef TM_BASE_RING_H
#define TM_BASE_RING_H

#include "pool/compiler.h"

/* The first member of whatever is listed, so that a cast leads from the link to its owner. */
struct tm_link {
    struct tm_link *next, *previous;
};

TM_INLINE void tm_ring_append(struct tm_link **ring, struct tm_link *link) {
    TM_STEP();
    struct tm_link *first = *ring;
    if (!first) {
        *ring = link->next = link->previous = link;
        return;
    }
    link->next = first;
    link->previous = first->previous;
    first->previous->next = link;
    first->previous = link;
}

TM_INLINE void tm_ring_remove(struct tm_link **ring, struct tm_link *link) {
    TM_STEP();
    if (*ring == link)
        *ring = link->next == link ? NULL : link->next;
    link->next->previous = link->previous;
    link->previous->next = link->next;
}

/* The link after this one, or NULL after the last. */
TM_INLINE struct tm_link *tm_ring_after(const struct tm_link *ring, const struct tm_link *link) {
    return link->next == ring ? NULL : link->next;
}

#endif
