/* queue.h: hand the work of freeing to another thread.
 *
 * Any number of threads push. A push is a few atomic instructions: it does not wait, retry,
 * allocate or enter the kernel. Entries are finished in no promised order. Counted objects are
 * pushed with tm_rc_release_to(), in tmmalloc/rc.h. What destructors allocate follows no
 * tm_heap_route() of the thread that drains. */
#ifndef TMMALLOC_QUEUE_H
#define TMMALLOC_QUEUE_H

#include "base.h"

TM_BEGIN_DECLS

typedef struct tm_queue tm_queue;

/* Embed one in a block that must stay intact until its destructor runs. It needs no setting up. */
typedef struct tm_queue_node {
    void *internal[2];
} tm_queue_node;

/* Make an empty queue. It takes 17 KiB, most of that for tm_queue_node_new().
 *
 * Errors: NULL with errno set to ENOMEM.
 * Cost:   bounded. */
TM_API TM_MUST_USE tm_queue *tm_queue_create(void);

/* Finish every entry, stop the worker and free the queue. NULL is accepted.
 *
 * Contract: other threads have stopped pushing and draining. The caller is not one of this queue's
 *           own destructors, but those may still push.
 * Cost:     bulk work. Waits for the worker to end the few steps that it has begun. */
TM_API void tm_queue_destroy(tm_queue *queue);

/* Have the draining thread call destroy(node). It sees all that the caller wrote before, and
 * usually frees the block around the node. A NULL node is accepted.
 *
 * Contract: node is in no queue, and stays where it is until destroy is called.
 * Errors:   a NULL queue or destroy stops the program.
 * Cost:     O(1), wait-free. */
TM_API void tm_queue_push(tm_queue *queue, tm_queue_node *node, void (*destroy)(tm_queue_node *));

/* Memory for a node and what goes with it, where there is no block to embed one in. A queue has 128
 * pieces of 128 bytes ready. Larger requests, and more at a time, go to the heap.
 *
 * Errors: NULL with errno set to ENOMEM, or to EINVAL if alignment is not a power of two. A NULL
 *         queue stops the program.
 * Cost:   O(1), wait-free and without the kernel; from the heap, as for tm_malloc(). */
TM_API TM_MUST_USE void *tm_queue_node_new(tm_queue *queue, size_t size, size_t alignment);

/* Give such memory back, before the queue is gone: usually in the node's destructor. NULL is
 * accepted. Any thread may call. Errors and cost are as for tm_free(). */
TM_API void tm_queue_node_free(tm_queue *queue, void *node);

/* Have the draining thread call tm_free(block). The block holds its own link, so its contents are
 * lost at once. A NULL block is accepted.
 *
 * Errors: a NULL queue, or a pointer that tm_free() would refuse, stops the program.
 * Cost:   O(1), wait-free. */
TM_API void tm_queue_free(tm_queue *queue, void *block);

/* Do at most steps steps: a destructor, a free, or a step of a counted object's cascade. True while
 * work remains. One thread drains at a time, and a second returns at once.
 *
 * Errors: a NULL queue stops the program.
 * Cost:   linear in steps, plus the destructors. */
TM_API bool tm_queue_drain(tm_queue *queue, size_t steps);

/* How many entries have been pushed and are not finished. A counted object is one entry until its
 * whole cascade is over. Any thread may ask. In the child of a fork, the entries that vanished
 * threads had in hand are never finished, and leave the figure when the rest has been drained.
 *
 * Errors: a NULL queue stops the program.
 * Cost:   O(1). */
TM_API size_t tm_queue_backlog(const tm_queue *queue);

/* Start a thread that drains the queue until it is destroyed. A push wakes nobody, so the thread
 * looks for work every period_ms. Like any thread, it keeps the process alive after main() calls
 * pthread_exit(). The child of a fork has no worker, and may start one. Returns 0.
 *
 * Errors: -1 with errno set to EINVAL (period_ms is 0), EBUSY (it has a worker), or as
 *         pthread_create() says. A NULL queue stops the program.
 * Cost:   that of starting a thread. */
TM_API int tm_queue_start_worker(tm_queue *queue, unsigned period_ms);

TM_END_DECLS

#endif
