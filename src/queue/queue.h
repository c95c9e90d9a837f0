/* queue.h: the inside of a deferred-free queue, for the layer that queues counted objects. */
#ifndef TM_QUEUE_QUEUE_H
#define TM_QUEUE_QUEUE_H

#include "heap/arena/arena.h"
#include "tmmalloc/queue.h"

/* A kind of entry that a layer above brings along, with its own list. */
struct tm_queue_guest {
    /* Do at most steps steps, holding the queue's lock. Returns how many are left over. */
    size_t (*drain)(tm_queue *queue, size_t steps);
    /* Whether it has no entry at all, not even one that must wait. Under the lock. */
    bool (*is_empty)(tm_queue *queue);
    /* Forget the work that a thread had in hand when it vanished in a fork. */
    void (*abandon)(tm_queue *queue);
};

/* The spare nodes of a queue: 16 KiB, for what a frame or an audio callback may drop. */
enum { TM_QUEUE_SPARES = 128, TM_QUEUE_SPARE_BYTES = 128 };

struct tm_queue {
    _Alignas(TM_CACHE_LINE) char spares[TM_QUEUE_SPARES][TM_QUEUE_SPARE_BYTES];
    /* Taken with acquire, which pairs with the release of the last user. */
    _Atomic bool spare_is_taken[TM_QUEUE_SPARES];
    _Atomic unsigned next_spare; /* relaxed: it only deals out places */

    /* Any thread pushes; the lock's holder takes. */
    struct tm_handoff nodes, blocks;
    /* Counts down with release, so whoever reads 0 with acquire sees what the destructors did. */
    _Atomic size_t backlog;
    /* Set by each push of a guest's entry. Relaxed: it points to constants. */
    const struct tm_queue_guest *_Atomic guest;
    void *guest_state[20]; /* zero at first */

    /* 0, or the generation of the thread that drains. Acquire pairs with the last one's release. */
    _Atomic unsigned lock;
    unsigned turn; /* which kind of entry goes first; under the lock */
    /* The generation in which the backlog is known to count no entry that a fork has lost. Written
     * under the lock; relaxed, since an old value only makes a pusher take more care. */
    _Atomic unsigned exact_in;

    /* 0, or the generation of the worker. tm_queue_destroy() leaves the freeing to a worker, by
     * swapping in 0: release, which pairs with the worker's acquire. */
    _Atomic unsigned worker;
    unsigned period_ms; /* written before the worker starts */
};

/* Stop the program if queue is NULL. */
void tm_queue_require(const tm_queue *queue);

/* Set while this thread drains as a worker or to destroy a queue. It may never come back to a
 * backlog of its own, so destructors must leave none. */
extern TM_HIDDEN TM_THREAD_LOCAL bool tm_queue_must_finish;

/* Bracket the push of an entry; the second takes the first's result. */
bool tm_queue_begin_push(tm_queue *queue);
void tm_queue_end_push(bool watched);

/* An entry is finished. */
void tm_queue_count_out(tm_queue *queue);

/* The backlog of all queues together. */
size_t tm_queue_total_backlog(void);

#endif
