/* queue.h: the inside of a deferred-free queue, for the layer that queues counted objects. */
#ifndef TM_QUEUE_QUEUE_H
#define TM_QUEUE_QUEUE_H

#include "heap/types.h"
#include "tmmalloc/queue.h"

/* A kind of entry that a layer above brings along, with its own list. */
struct tm_queue_guest {
    /* Do at most steps steps, holding the queue's lock. Returns how many are left over. */
    size_t (*drain)(tm_queue *queue, size_t steps);
    /* Forget the work that a thread had in hand when it vanished in a fork. */
    void (*abandon)(tm_queue *queue);
};

struct tm_queue {
    /* Any thread pushes; the lock's holder takes. */
    struct tm_handoff nodes, blocks;
    /* Counts down with release, so whoever reads 0 with acquire sees what the destructors did. */
    _Atomic size_t backlog;
    /* Set by each push of a guest's entry. Relaxed: it points to constants. */
    const struct tm_queue_guest *_Atomic guest;
    void *guest_state[12]; /* zero at first */

    /* 0, or the generation of the thread that drains. Acquire pairs with the last one's release. */
    _Atomic unsigned lock;
    unsigned turn; /* which kind of entry goes first; under the lock */

    /* 0, or the generation of the worker. tm_queue_destroy() leaves the freeing to a worker, by
     * swapping in 0: release, which pairs with the worker's acquire. */
    _Atomic unsigned worker;
    unsigned period_ms; /* written before the worker starts */
};

/* Stop the program if queue is NULL. */
void tm_queue_require(const tm_queue *queue);

/* Count an entry in before it is pushed, and out when it is finished. */
void tm_queue_count_in(tm_queue *queue);
void tm_queue_count_out(tm_queue *queue);

/* The backlog of all queues together. */
size_t tm_queue_total_backlog(void);

#endif
