/* handover.c: dead objects on their way through a queue to another thread.
 *
 * This is the list of heap/handoff.h with its links in headers, where a whole word is not to be
 * had. A push swaps the object in as the head and then links it. The taker leaves a lane whose next
 * link is not written yet, and goes on in another. */
#include "queue/queue.h"
#include "rc/cascade.h"
#include "rc/count.h"

struct __attribute__((may_alias)) inbox {
    void *_Atomic head;
    /* Under the queue's lock. */
    void *lanes[TM_HANDOFF_LANES];
    struct tm_cascade cascade; /* of one entry */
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

static void *take(struct inbox *inbox) {
    void **vacant = NULL;
    for (void **lane = inbox->lanes; lane < inbox->lanes + TM_HANDOFF_LANES; lane++) {
        void *object = take_from_lane(lane);
        if (object)
            return object;
        if (!*lane)
            vacant = lane;
    }
    if (!vacant)
        return NULL;
    /* Acquire: pairs with the pushers' exchanges. */
    *vacant = atomic_exchange_explicit(&inbox->head, NULL, memory_order_acquire);
    return take_from_lane(vacant);
}

static size_t drain(tm_queue *queue, size_t steps) {
    struct inbox *inbox = inbox_of(queue);
    while (steps) {
        if (!inbox->cascade.objects) {
            void *object = take(inbox);
            if (!object)
                break;
            tm_cascade_add(&inbox->cascade, object);
        }
        steps = tm_cascade_run(&inbox->cascade, steps);
        if (!inbox->cascade.objects)
            tm_queue_count_out(queue);
    }
    return steps;
}

static void abandon(tm_queue *queue) { inbox_of(queue)->cascade = (struct tm_cascade){0}; }

void tm_rc_release_to(tm_queue *queue, void *object) {
    static const struct tm_queue_guest guest = {drain, abandon};
    tm_queue_require(queue);
    if (!tm_rc_give_up(object))
        return;
    TM_STEP();
    atomic_store_explicit(&queue->guest, &guest, memory_order_relaxed);
    tm_queue_count_in(queue);
    TM_RC_SET(tm_rc_header(object)->count, unwritten());
    /* Release: pairs with the taker's exchange, which later pushers' exchanges lead up to. */
    void *old = atomic_exchange_explicit(&inbox_of(queue)->head, object, memory_order_release);
    tm_rc_link(object, old, __ATOMIC_RELEASE);
}
