/* handover.c: dead objects on their way through a queue to another thread.
 *
 * This is the list of heap/handoff.h with its links in headers, where a whole word is not to be
 * had. A push swaps the object in as the head and then links it. The taker leaves a lane whose next
 * link is not written yet, and goes on in another. */
#include "queue/queue.h"
#include "rc/cascade.h"
#include "rc/count.h"
#include "rc/turns.h"

struct list {
    void *_Atomic head;
    void *lanes[TM_HANDOFF_LANES]; /* under the queue's lock */
};

struct __attribute__((may_alias)) inbox {
    struct list lists[2]; /* the second is for entries that take turns with their giver */
    /* Under the queue's lock. */
    struct tm_cascade cascade; /* of one entry */
    bool takes_turns;          /* which list that came from */
};
_Static_assert(sizeof(struct inbox) <= sizeof((tm_queue *)0)->guest_state, "the queue has room");

static struct inbox *inbox_of(tm_queue *queue) { return (struct inbox *)queue->guest_state; }

static uint32_t unwritten(void) {
    return TM_RC_DEAD + tm_current_generation() % (TM_RC_CLOSING - TM_RC_DEAD);
}

static void *take_from_lane(void **lane) {
    if (!*lane)
        return NULL;
    /* Acquire: pairs with the pusher's store of the link. */
    uint32_t count = __atomic_load_n(&tm_rc_header(*lane)->count, __ATOMIC_ACQUIRE);
    if (count >= TM_RC_LINKED)
        return tm_rc_take(lane);
    if (count != unwritten()) /* its pusher vanished in a fork */
        *lane = NULL;
    return NULL;
}

static void *take(struct list *list) {
    void **vacant = NULL;
    for (void **lane = list->lanes; lane < list->lanes + TM_HANDOFF_LANES; lane++) {
        void *object = take_from_lane(lane);
        if (object)
            return object;
        if (!*lane)
            vacant = lane;
    }
    if (!vacant || !atomic_load_explicit(&list->head, memory_order_relaxed))
        return NULL;
    /* Acquire: pairs with the pushers' exchanges. */
    *vacant = atomic_exchange_explicit(&list->head, NULL, memory_order_acquire);
    return take_from_lane(vacant);
}

/* The lists go first in turn. */
static bool begin_entry(struct inbox *inbox) {
    for (int tries = 0; tries < 2; tries++) {
        inbox->takes_turns = !inbox->takes_turns;
        void *object = take(&inbox->lists[inbox->takes_turns]);
        if (object) {
            tm_cascade_add(&inbox->cascade, object);
            return true;
        }
    }
    return false;
}

/* False if it is not this entry's turn. */
static bool work_on_entry(struct inbox *inbox, size_t *steps) {
    if (inbox->takes_turns && !tm_turn_try(TM_ROLE_TAKER))
        return false;
    struct tm_run_frame run;
    bool entered = tm_cascade_enter(&run, &inbox->cascade, *steps);
    if (entered) {
        run.of_queue = true;
        tm_cascade_work(&run);
        tm_cascade_leave(&run);
        *steps = run.steps;
    }
    if (inbox->takes_turns)
        tm_turn_end(TM_ROLE_TAKER);
    return entered;
}

static bool is_empty(tm_queue *queue) {
    struct inbox *inbox = inbox_of(queue);
    bool empty = !inbox->cascade.objects;
    for (struct list *list = inbox->lists; list < inbox->lists + 2; list++) {
        empty &= !atomic_load_explicit(&list->head, memory_order_relaxed);
        for (size_t lane = 0; lane < TM_HANDOFF_LANES; lane++)
            empty &= !list->lanes[lane];
    }
    return empty;
}

static size_t drain(tm_queue *queue, size_t steps) {
    struct inbox *inbox = inbox_of(queue);
    if (!steps || is_empty(queue) || !tm_turn_try(TM_ROLE_DRAINER))
        return steps;
    while (steps && (inbox->cascade.objects || begin_entry(inbox)) && work_on_entry(inbox, &steps))
        if (!inbox->cascade.objects)
            tm_queue_count_out(queue);
    tm_turn_end(TM_ROLE_DRAINER);
    return steps;
}

static void abandon(tm_queue *queue) { inbox_of(queue)->cascade = (struct tm_cascade){0}; }

/* Whether its cascade can come to an unshared object. A close may release what no type lists. */
static bool may_reach_plain_counts(const void *object) {
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    return shape->type.close || shape->type.dispose ||
           (shape->has_refs && !(TM_RC_GET(tm_rc_header(object)->extra) & TM_RC_MARK_SHARED));
}

void tm_rc_release_to(tm_queue *queue, void *object) {
    static const struct tm_queue_guest guest = {drain, is_empty, abandon};
    tm_queue_require(queue);
    if (!tm_rc_give_up(object))
        return;
    TM_STEP();
    struct inbox *inbox = inbox_of(queue);
    struct list *list =
        &inbox->lists[may_reach_plain_counts(object) && tm_cascade_start_giving(&inbox->cascade)];
    atomic_store_explicit(&queue->guest, &guest, memory_order_relaxed);
    bool watched = tm_queue_begin_push(queue);
    TM_RC_SET(tm_rc_header(object)->count, unwritten());
    /* Release: pairs with the taker's exchange, which later pushers' exchanges lead up to. */
    void *old = atomic_exchange_explicit(&list->head, object, memory_order_release);
    tm_rc_link(object, old, __ATOMIC_RELEASE);
    tm_queue_end_push(watched);
}
