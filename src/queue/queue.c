/* queue.c: deferred-free queues, and the worker that drains one.
 *
 * Pushers only touch wait-free lists and counters. Draining takes a lock that is only ever tried,
 * except by tm_queue_destroy(). */
#include "queue/queue.h"

#include "heap/alloc.h"
#include "os/text.h"
#include "tmmalloc.h"

#include <errno.h>

enum { WORKER_STEPS = 256 }; /* between two looks at whether the queue is being destroyed */

/* What a tm_queue_node holds. */
struct __attribute__((may_alias)) node {
    struct tm_handoff_link link;
    void (*destroy)(tm_queue_node *);
};
_Static_assert(sizeof(struct node) == sizeof(tm_queue_node), "the public type only makes room");

static _Atomic size_t total_backlog; /* relaxed: a statistic */

void tm_queue_require(const tm_queue *queue) {
    if (TM_UNLIKELY(!queue))
        tm_fatal("the queue is NULL");
}

void tm_queue_count_in(tm_queue *queue) {
    atomic_fetch_add_explicit(&queue->backlog, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&total_backlog, 1, memory_order_relaxed);
}

void tm_queue_count_out(tm_queue *queue) {
    atomic_fetch_sub_explicit(&total_backlog, 1, memory_order_relaxed);
    atomic_fetch_sub_explicit(&queue->backlog, 1, memory_order_release);
}

size_t tm_queue_total_backlog(void) { return tm_read(&total_backlog); }

size_t tm_queue_backlog(const tm_queue *queue) {
    tm_queue_require(queue);
    return atomic_load_explicit((_Atomic size_t *)&queue->backlog, memory_order_acquire);
}

tm_queue *tm_queue_create(void) {
    /* Not TM_INTERNAL: a search for leaks has to follow its lists. */
    tm_queue *queue = tm_alloc(&tm_process_heap, sizeof *queue, TM_CACHE_LINE, TM_PLAIN, true);
    if (!queue)
        errno = ENOMEM;
    return queue;
}

/* Pushing -------------------------------------------------------------------------------------- */

void tm_queue_push(tm_queue *queue, tm_queue_node *node, void (*destroy)(tm_queue_node *)) {
    tm_queue_require(queue);
    if (!node)
        return;
    if (!destroy)
        tm_fatal("the destructor of queue node %p is NULL", (void *)node);
    struct node *entry = (struct node *)node;
    entry->destroy = destroy;
    tm_queue_count_in(queue);
    tm_handoff_push(&queue->nodes, &entry->link, &entry->link, 1);
}

void tm_queue_free(tm_queue *queue, void *block) {
    tm_queue_require(queue);
    if (!block)
        return;
    size_t usable = tm_usable_size(block); /* stops at a pointer that is not a live block */
    if (usable < sizeof(struct tm_handoff_link))
        tm_fatal("block %p has no room for a queue's link", block);
    tm_queue_count_in(queue);
    tm_handoff_push(&queue->blocks, block, block, 1);
}

/* Draining ------------------------------------------------------------------------------------- */

static void destroy_node(void *entry) { ((struct node *)entry)->destroy(entry); }

static size_t drain_list(tm_queue *queue, struct tm_handoff *list, void (*finish)(void *),
                         size_t steps) {
    for (struct tm_handoff_link *entry; steps && tm_handoff_take(list, &entry, 1); steps--) {
        finish(entry);
        tm_queue_count_out(queue);
    }
    return steps;
}

/* The kinds take turns at going first, so that a flood of one does not starve the others. */
static size_t drain_all_kinds(tm_queue *queue, size_t steps) {
    enum { NODES, BLOCKS, GUEST, KINDS };
    const struct tm_queue_guest *guest = atomic_load_explicit(&queue->guest, memory_order_relaxed);
    queue->turn = (queue->turn + 1) % KINDS;
    for (unsigned i = 0; i < KINDS; i++) {
        unsigned kind = (queue->turn + i) % KINDS;
        if (kind == NODES)
            steps = drain_list(queue, &queue->nodes, destroy_node, steps);
        else if (kind == BLOCKS)
            steps = drain_list(queue, &queue->blocks, tm_free, steps);
        else if (guest)
            steps = guest->drain(queue, steps);
    }
    return steps;
}

/* A lock whose holder vanished in a fork is taken over. What it had in hand stays unfinished. */
static bool try_lock(tm_queue *queue) {
    unsigned now = tm_current_generation();
    unsigned holder = atomic_exchange_explicit(&queue->lock, now, memory_order_acquire);
    const struct tm_queue_guest *guest = atomic_load_explicit(&queue->guest, memory_order_relaxed);
    if (holder && holder != now && guest)
        guest->abandon(queue);
    return holder != now;
}

static void unlock(tm_queue *queue) {
    atomic_store_explicit(&queue->lock, 0, memory_order_release);
}

bool tm_queue_drain(tm_queue *queue, size_t steps) {
    if (!tm_queue_backlog(queue))
        return false;
    if (!steps || !try_lock(queue))
        return true;
    /* Entries that a fork has lost stay in the backlog, so only progress promises more. */
    bool more = drain_all_kinds(queue, steps) < steps && tm_queue_backlog(queue);
    unlock(queue);
    return more;
}

/* The worker, and the end of a queue ----------------------------------------------------------- */

static bool is_wanted(tm_queue *queue) {
    return atomic_load_explicit(&queue->worker, memory_order_acquire) != 0;
}

static void *work(void *argument) {
    tm_queue *queue = argument;
    while (is_wanted(queue)) {
        bool idle = true;
        if (tm_queue_backlog(queue) && try_lock(queue)) {
            idle = drain_all_kinds(queue, WORKER_STEPS) == WORKER_STEPS;
            unlock(queue);
        }
        if (idle)
            tm_os_sleep_ms(queue->period_ms);
    }
    tm_release(queue);
    return NULL;
}

int tm_queue_start_worker(tm_queue *queue, unsigned period_ms) {
    tm_queue_require(queue);
    unsigned now = tm_current_generation();
    int error = EINVAL;
    if (period_ms && atomic_exchange_explicit(&queue->worker, now, memory_order_relaxed) == now) {
        error = EBUSY;
    } else if (period_ms) {
        queue->period_ms = period_ms;
        if (!(error = tm_os_spawn(work, queue)))
            return 0;
        atomic_store_explicit(&queue->worker, 0, memory_order_relaxed);
    }
    errno = error;
    return -1;
}

void tm_queue_destroy(tm_queue *queue) {
    if (!queue)
        return;
    while (!try_lock(queue))
        tm_os_sleep_ms(1);
    while (drain_all_kinds(queue, SIZE_MAX) != SIZE_MAX)
        continue;
    atomic_fetch_sub_explicit(&total_backlog, tm_queue_backlog(queue), memory_order_relaxed);
    if (atomic_exchange_explicit(&queue->worker, 0, memory_order_release) !=
        tm_current_generation())
        tm_release(queue);
}
