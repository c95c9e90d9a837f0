/* queue.c: deferred-free queues, and the worker that drains one.
 *
 * Pushers only touch wait-free lists and counters. Draining takes a lock that is only ever tried,
 * except by tm_queue_destroy(). */
#include "queue/queue.h"

#include "heap/alloc.h"
#include "heap/hooks.h"
#include "heap/start.h"
#include "os/text.h"
#include "queue/route.h"
#include "tmmalloc.h"

#include <errno.h>

enum {
    WORKER_STEPS = 256, /* between two looks at whether the queue is being destroyed */
    SPARE_TRIES = 4,    /* spares come back roughly in turn, so more would seldom find one */
};

/* What a tm_queue_node holds. */
struct __attribute__((may_alias)) node {
    struct tm_handoff_link link;
    void (*destroy)(tm_queue_node *);
};
_Static_assert(sizeof(struct node) == sizeof(tm_queue_node), "the public type only makes room");

static _Atomic size_t total_backlog; /* relaxed: a statistic */

/* Pushes that are under way in this process to queues whose backlog may not be exact. Sequentially
 * consistent, with the backlog: see write_off_the_lost(). */
static _Atomic size_t watched_pushes;

TM_THREAD_LOCAL bool tm_queue_must_finish;

void tm_queue_require(const tm_queue *queue) {
    if (TM_UNLIKELY(!queue))
        tm_fatal("the queue is NULL");
}

static bool is_exact(tm_queue *queue) {
    return atomic_load_explicit(&queue->exact_in, memory_order_relaxed) == tm_current_generation();
}

bool tm_queue_begin_push(tm_queue *queue) {
    bool watched = !is_exact(queue);
    if (TM_UNLIKELY(watched))
        atomic_fetch_add(&watched_pushes, 1);
    atomic_fetch_add(&queue->backlog, 1);
    atomic_fetch_add_explicit(&total_backlog, 1, memory_order_relaxed);
    return watched;
}

void tm_queue_end_push(bool watched) {
    if (TM_UNLIKELY(watched))
        atomic_fetch_sub(&watched_pushes, 1);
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
    if (!queue) {
        errno = ENOMEM;
        return NULL;
    }
    tm_os_touch(queue, sizeof *queue);
    atomic_init(&queue->exact_in, tm_current_generation());
    return queue;
}

/* Pushing -------------------------------------------------------------------------------------- */

static void push(tm_queue *queue, struct tm_handoff *list, struct tm_handoff_link *link) {
    bool watched = tm_queue_begin_push(queue);
    tm_handoff_push(list, link, link, 1);
    tm_queue_end_push(watched);
}

void tm_queue_push(tm_queue *queue, tm_queue_node *node, void (*destroy)(tm_queue_node *)) {
    tm_queue_require(queue);
    if (!node)
        return;
    if (!destroy)
        tm_fatal("the destructor of queue node %p is NULL", (void *)node);
    struct node *entry = (struct node *)node;
    entry->destroy = destroy;
    push(queue, &queue->nodes, &entry->link);
}

void tm_queue_free(tm_queue *queue, void *block) {
    tm_queue_require(queue);
    if (!block)
        return;
    size_t usable = tm_usable_size(block); /* stops at a pointer that is not a live block */
    if (usable < sizeof(struct tm_handoff_link))
        tm_fatal("block %p has no room for a queue's link", block);
    push(queue, &queue->blocks, block);
}

void *tm_queue_node_new(tm_queue *queue, size_t size, size_t alignment) {
    tm_queue_require(queue);
    if (!tm_is_power_of_two(alignment)) {
        errno = EINVAL;
        return NULL;
    }
    bool fits = size <= TM_QUEUE_SPARE_BYTES && alignment <= TM_CACHE_LINE;
    for (unsigned tries = 0; fits && tries < SPARE_TRIES; tries++) {
        unsigned spare = atomic_fetch_add_explicit(&queue->next_spare, 1, memory_order_relaxed) %
                         TM_QUEUE_SPARES;
        if (!atomic_exchange_explicit(&queue->spare_is_taken[spare], true, memory_order_acquire))
            return queue->spares[spare];
    }
    void *node = tm_alloc(&tm_process_heap, size, tm_max(alignment, TM_ALIGNMENT), TM_PLAIN, false);
    if (!node)
        errno = ENOMEM;
    return node;
}

void tm_queue_node_free(tm_queue *queue, void *node) {
    tm_queue_require(queue);
    size_t spare = ((uintptr_t)node - (uintptr_t)queue->spares) / TM_QUEUE_SPARE_BYTES;
    if (spare >= TM_QUEUE_SPARES)
        tm_free(node);
    else if (!atomic_exchange_explicit(&queue->spare_is_taken[spare], false, memory_order_release))
        tm_fatal("queue node %p is freed twice", node);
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

static bool is_empty(struct tm_handoff *list) {
    bool empty = !atomic_load_explicit(&list->head, memory_order_relaxed);
    for (size_t lane = 0; lane < TM_HANDOFF_LANES; lane++)
        empty &= !list->lanes[lane];
    return empty;
}

/* What threads had in hand when they vanished in a fork is counted, but in no list. An entry of a
 * live thread that is counted here is either still being pushed, or in a list. */
static void write_off_the_lost(tm_queue *queue, const struct tm_queue_guest *guest) {
    size_t lost = atomic_load(&queue->backlog);
    if (atomic_load(&watched_pushes) || !is_empty(&queue->nodes) || !is_empty(&queue->blocks) ||
        guest != atomic_load_explicit(&queue->guest, memory_order_relaxed) ||
        (guest && !guest->is_empty(queue)))
        return;
    atomic_fetch_sub_explicit(&total_backlog, lost, memory_order_relaxed);
    atomic_fetch_sub_explicit(&queue->backlog, lost, memory_order_release);
    atomic_store_explicit(&queue->exact_in, tm_current_generation(), memory_order_relaxed);
}

/* The kinds take turns at going first, so that a flood of one does not starve the others. */
static size_t drain_all_kinds(tm_queue *queue, size_t steps) {
    enum { NODES, BLOCKS, GUEST, KINDS };
    const struct tm_queue_guest *guest = atomic_load_explicit(&queue->guest, memory_order_relaxed);
    struct tm_parked_route route;
    tm_route_park(&route);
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
    tm_route_resume(&route);
    if (TM_UNLIKELY(!is_exact(queue)))
        write_off_the_lost(queue, guest);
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
    drain_all_kinds(queue, steps);
    bool more = tm_queue_backlog(queue) != 0;
    unlock(queue);
    return more;
}

/* The worker, and the end of a queue ----------------------------------------------------------- */

static bool is_wanted(tm_queue *queue) {
    return atomic_load_explicit(&queue->worker, memory_order_acquire) != 0;
}

static void *work(void *argument) {
    tm_queue *queue = argument;
    tm_queue_must_finish = true;
    while (is_wanted(queue)) {
        bool idle = true;
        if (tm_queue_backlog(queue) && try_lock(queue)) {
            idle = drain_all_kinds(queue, WORKER_STEPS) == WORKER_STEPS;
            unlock(queue);
        }
        if (idle) /* with a backlog, it has only had to give way */
            tm_os_sleep_ms(tm_queue_backlog(queue) ? 1 : queue->period_ms);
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
        struct tm_parked_route route; /* libc allocates for the thread */
        tm_route_park(&route);
        error = tm_os_spawn(work, queue);
        tm_route_resume(&route);
        if (!error)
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
    bool outer = tm_queue_must_finish;
    tm_queue_must_finish = true;
    while (tm_queue_backlog(queue))
        if (drain_all_kinds(queue, SIZE_MAX) == SIZE_MAX && tm_queue_backlog(queue))
            tm_os_sleep_ms(1);
    tm_queue_must_finish = outer;
    if (atomic_exchange_explicit(&queue->worker, 0, memory_order_release) !=
        tm_current_generation())
        tm_release(queue);
}

static void forget_other_threads(void) { atomic_store(&watched_pushes, 0); }

__attribute__((constructor)) static void start(void) {
    if (tm_start_if_bound())
        tm_hook_add(TM_EVENT_FORK_CHILD, forget_other_threads);
}
