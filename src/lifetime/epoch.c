/* epoch.c: retired entries, on their way to being freed.
 *
 * Any thread pushes onto one list. Whoever holds the collector's try-lock moves a round of entries
 * through three phases, a few steps at a time: gathering them, waiting for the readers, and handing
 * them out. Destructors run without the lock. Going back to gathering is always safe. */
#include "lifetime/epoch.h"

#include "heap/alloc.h"
#include "heap/arena/counted_walk.h"
#include "heap/hooks.h"
#include "heap/start.h"
#include "lifetime/readers.h"
#include "os/barrier.h"
#include "os/text.h"
#include "queue/route.h"
#include "rc/check.h"
#include "tmmalloc.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/rc.h"

#include <string.h>

enum {
    PAY_FROM = 256,           /* a backlog that is worth a barrier */
    PAY_FROM_BYTES = 1 << 20, /* or that holds as much memory */
    PAY_STEPS = 32,           /* for the entries, and as many for the cascades */
};

/* What a tm_queue_node holds here. The link is a plain pointer once the entry is in the round. */
struct entry {
    struct tm_handoff_link link;
    void (*destroy)(tm_queue_node *node);
} __attribute__((may_alias));
_Static_assert(sizeof(struct entry) == sizeof(tm_queue_node), "an entry fills a node");

/* The entry for something that has no node of its own. */
struct ticket {
    tm_queue_node node;
    void *retired;
    size_t bytes;
};

static _Alignas(TM_CACHE_LINE) struct tm_handoff incoming;
/* Entries whose destructor has not returned. Counts down with release, so whoever reads 0 with
 * acquire sees what the destructors did. */
static _Atomic size_t backlog;
static TM_THREAD_LOCAL size_t in_hand; /* those of them that this thread is destroying */
/* Relaxed, both: they only set the pace. */
static _Atomic size_t retired_bytes; /* of the blocks that tickets name */
static _Atomic size_t
    in_use_then; /* the heap's bytes in use when they last fell, or were paid for */
static tm_queue *_Atomic cascades; /* of counted objects. Set once: release, for acquire */

static struct {
    _Alignas(TM_CACHE_LINE) atomic_flag lock; /* taken with acquire, and cleared with release */
    enum { GATHERING, WAITING, HANDING_OUT } phase;
    /* Stored with release, so that a fork at any moment finds a sound list. */
    struct entry *_Atomic round;
    size_t wanted; /* how many more to gather, since writers may never let incoming run dry */
    struct tm_grace grace;
} collector = {.lock = ATOMIC_FLAG_INIT};

static bool try_lock(void) {
    return !atomic_flag_test_and_set_explicit(&collector.lock, memory_order_acquire);
}
static void unlock(void) { atomic_flag_clear_explicit(&collector.lock, memory_order_release); }

/* A destructor that asks is not told of its own batch, which cannot end before it does. */
static size_t entries_left(void) {
    return atomic_load_explicit(&backlog, memory_order_acquire) - in_hand;
}

static struct entry *first_of_round(void) {
    return atomic_load_explicit(&collector.round, memory_order_relaxed);
}

static struct entry *after(struct entry *entry) {
    return (struct entry *)atomic_load_explicit(&entry->link.next, memory_order_relaxed);
}

/* Move up to most entries into the round, and return how many. */
static size_t gather(size_t most) {
    size_t taken = 0;
    for (struct tm_handoff_link *links[TM_BATCH]; taken < most;) {
        size_t count = tm_handoff_take(&incoming, links, tm_min(most - taken, TM_BATCH));
        if (!count)
            break;
        for (size_t i = 0; i < count; i++) {
            atomic_store_explicit(&links[i]->next, (uintptr_t)first_of_round(),
                                  memory_order_relaxed);
            atomic_store_explicit(&collector.round, (struct entry *)links[i], memory_order_release);
        }
        taken += count;
    }
    return taken;
}

/* Spend steps on the round, up to where its entries can be handed out. True if they can. */
static bool ripen(size_t *steps) {
    if (collector.phase == GATHERING) {
        if (!collector.wanted)
            collector.wanted = tm_handoff_count(&incoming);
        size_t most = tm_min(collector.wanted, *steps), taken = gather(most);
        *steps -= taken;
        collector.wanted = taken < most ? 0 : collector.wanted - taken;
        if (!collector.wanted && first_of_round() && tm_grace_begin(&collector.grace))
            collector.phase = WAITING;
    }
    if (collector.phase == WAITING && tm_grace_is_over(&collector.grace, steps))
        collector.phase = HANDING_OUT;
    return collector.phase == HANDING_OUT;
}

static size_t hand_out(struct entry **out, size_t most) {
    size_t count = 0;
    struct entry *entry = first_of_round();
    for (; entry && count < most; entry = after(entry)) {
        TM_STEP();
        out[count++] = entry;
    }
    atomic_store_explicit(&collector.round, entry, memory_order_release);
    if (!entry)
        collector.phase = GATHERING;
    return count;
}

/* Work until the round ends, or has to wait. Returns the steps that are left. */
static size_t reclaim(size_t steps) {
    if (in_hand) /* a destructor that retires must not deepen the stack */
        return steps;
    struct tm_parked_route route;
    tm_route_park(&route);
    /* Relaxed, here and below: the clock moves only under the lock, and a stale value does less. */
    size_t began_in = __atomic_load_n(&tm_epoch_clock.now, __ATOMIC_RELAXED);
    for (bool more = true; more && steps && try_lock();) {
        struct entry *ripe[TM_BATCH];
        /* One barrier at most, even if another thread has ended the round meanwhile. */
        bool may_ripen = collector.phase != GATHERING ||
                         began_in == __atomic_load_n(&tm_epoch_clock.now, __ATOMIC_RELAXED);
        size_t count = may_ripen && ripen(&steps) ? hand_out(ripe, tm_min(steps, TM_BATCH)) : 0;
        more = collector.phase == HANDING_OUT;
        unlock();
        steps -= count;
        in_hand = count;
        for (size_t i = 0; i < count; i++)
            ripe[i]->destroy((tm_queue_node *)ripe[i]);
        in_hand = 0;
        atomic_fetch_sub_explicit(&backlog, count, memory_order_release);
    }
    tm_route_resume(&route);
    return steps;
}

static tm_queue *current_cascades(void) {
    return atomic_load_explicit(&cascades, memory_order_acquire);
}

static size_t cascades_left(void) {
    return current_cascades() ? tm_queue_backlog(current_cascades()) : 0;
}

static void run_cascades(size_t steps) {
    if (current_cascades())
        tm_queue_drain(current_cascades(), steps);
}

bool tm_epoch_collect(size_t steps) {
    tm_start();
    tm_os_barrier_prepare();
    size_t kept = cascades_left() ? steps / 2 : 0; /* so that neither kind starves the other */
    size_t left = entries_left() ? reclaim(steps - kept) : steps - kept;
    run_cascades(kept + left);
    /* In this order, since another thread's work turns an entry into a cascade, and back. */
    return entries_left() || cascades_left() || entries_left();
}

void tm_epoch_defer(tm_queue_node *node, void (*destroy)(tm_queue_node *)) {
    if (!node)
        return;
    if (!destroy)
        tm_fatal("tm_epoch_defer() of %p has no destructor", (void *)node);
    tm_start();
    struct entry *entry = (struct entry *)node;
    entry->destroy = destroy;
    atomic_fetch_add_explicit(&backlog, 1, memory_order_relaxed);
    tm_handoff_push(&incoming, &entry->link, &entry->link, 1);
}

/* What a counted object keeps alive is not known, but shows in the growth of the heap. */
static bool heap_has_grown(void) {
    size_t now = tm_bytes_in_use(), then = tm_read(&in_use_then);
    if (now < then || now - then >= PAY_FROM_BYTES)
        tm_write(&in_use_then, now);
    return now >= then + PAY_FROM_BYTES;
}

static bool retire(void *retired, size_t bytes, bool is_urgent, void (*destroy)(tm_queue_node *)) {
    /* First: it may free the memory that the ticket needs. */
    if (entries_left() >= PAY_FROM || tm_read(&retired_bytes) >= PAY_FROM_BYTES || is_urgent)
        reclaim(PAY_STEPS);
    run_cascades(PAY_STEPS);
    struct ticket *ticket =
        tm_self.route ? tm_heap_alloc(NULL, sizeof *ticket) : tm_malloc(sizeof *ticket);
    if (!ticket)
        return false;
    ticket->retired = retired;
    ticket->bytes = bytes;
    if (bytes)
        atomic_fetch_add_explicit(&retired_bytes, bytes, memory_order_relaxed);
    tm_epoch_defer(&ticket->node, destroy);
    return true;
}

/* Returns what the ticket was for. */
static void *redeem(tm_queue_node *node) {
    struct ticket ticket = *(struct ticket *)node;
    if (ticket.bytes)
        atomic_fetch_sub_explicit(&retired_bytes, ticket.bytes, memory_order_relaxed);
    tm_free(node);
    return ticket.retired;
}

static void free_block(tm_queue_node *node) { tm_free(redeem(node)); }

/* Small blocks are paced by their number, and spare the shared sum. */
static size_t weight_of(size_t bytes) { return bytes > PAY_FROM_BYTES / PAY_FROM ? bytes : 0; }

bool tm_epoch_retire(void *block) {
    if (!block)
        return true;
    /* A bad pointer is best named here, where it came from. */
    return retire(block, weight_of(tm_identify(block).usable), false, free_block);
}

static void release_object(tm_queue_node *node) {
    tm_rc_release_to(current_cascades(), redeem(node));
}

bool tm_epoch_retire_counted(void *object) {
    if (!object)
        return true;
    if (!current_cascades()) {
        tm_queue *made = tm_queue_create(), *none = NULL;
        if (!made)
            return false;
        if (!atomic_compare_exchange_strong_explicit(&cascades, &none, made, memory_order_acq_rel,
                                                     memory_order_acquire))
            tm_queue_destroy(made);
    }
    const struct tm_rc_shape *shape = tm_rc_admit("retirement", object);
    size_t bytes = shape->bytes + tm_rc_items(object, shape) * shape->type.item_size;
    if (shape->type.flags & TM_RC_REF_ITEMS) /* its cascade will take at least a step for each 8 */
        run_cascades(2 * tm_rc_items(object, shape));
    return retire(object, weight_of(bytes), heap_has_grown(), release_object);
}

void tm_epoch_get_stats(tm_epoch_stats *stats, size_t stats_size) {
    tm_epoch_stats all = {.backlog = entries_left() + cascades_left()};
    tm_readers_count(&all);
    memset(stats, 0, stats_size);
    memcpy(stats, &all, tm_min(stats_size, sizeof all));
}

/* Put every entry in the round, and start that anew. The caller holds the lock. */
static void gather_all(void) {
    collector.phase = GATHERING;
    collector.wanted = 0;
    gather(tm_handoff_count(&incoming));
}

void tm_epoch_each_retired(void (*visit)(void *pointer, void *context), void *context) {
    if (!try_lock())
        return;
    gather_all();
    for (struct entry *entry = first_of_round(); entry; entry = after(entry))
        visit(entry, context);
    unlock();
}

/* The entries that a vanished thread had in hand are lost to the child, so count what is left. */
static void recount_after_fork(void) {
    unlock();
    if (!entries_left()) {
        collector.phase = GATHERING;
        return;
    }
    gather_all();
    atomic_store_explicit(&incoming.count, 0, memory_order_relaxed);
    size_t count = in_hand;
    for (struct entry *entry = first_of_round(); entry; entry = after(entry))
        count++;
    atomic_store_explicit(&backlog, count, memory_order_relaxed);
}

__attribute__((constructor(102))) static void on_load(void) {
    if (tm_start_if_bound())
        tm_hook_add(TM_EVENT_FORK_CHILD, recount_after_fork);
}
