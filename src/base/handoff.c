/* handoff.c: the wait-free list of handoff.h. */
#include "base/handoff.h"

#include "os/os.h"
#include "pool/block.h"

_Atomic unsigned tm_generation = 1;

/* A link that is not written yet is odd, and names the generation of its pusher. After a fork that
 * pusher is gone, and the link is taken for the end of its lane. */
static uintptr_t unwritten(void) { return (uintptr_t)tm_current_generation() << 2 | 1; }

/* Bit 1 makes a zero or a plain pointer that was written over a link decode misaligned. */
static uintptr_t key(void) { return ((uintptr_t)tm_os.secret << 2) | 2; }

/* Relaxed: the push publishes the whole chain. */
void tm_handoff_chain(struct tm_handoff_link *link, struct tm_handoff_link *next) {
    atomic_store_explicit(&link->next, (uintptr_t)next ^ key(), memory_order_relaxed);
}

void tm_handoff_push(struct tm_handoff *list, struct tm_handoff_link *first,
                     struct tm_handoff_link *last, size_t count) {
    TM_STEP();
    atomic_fetch_add_explicit(&list->count, count, memory_order_relaxed);
    atomic_store_explicit(&last->next, unwritten() ^ key(), memory_order_relaxed);
    /* Release: pairs with the taker's exchange, which later pushers' exchanges lead up to. */
    struct tm_handoff_link *old =
        atomic_exchange_explicit(&list->head, first, memory_order_release);
    /* Release: pairs with the taker's load, so that this write comes before the entry's reuse. */
    atomic_store_explicit(&last->next, (uintptr_t)old ^ key(), memory_order_release);
}

static size_t take_from_lane(struct tm_handoff_link **lane, struct tm_handoff_link **out,
                             size_t most) {
    size_t taken = 0;
    while (*lane && taken < most) {
        TM_STEP();
        /* Acquire: pairs with the pusher's store of the link. */
        uintptr_t next = atomic_load_explicit(&(*lane)->next, memory_order_acquire) ^ key();
        if (next == unwritten())
            break;
        if (next % 4 == 1 && next < unwritten()) {
            *lane = NULL; /* its pusher vanished in a fork */
            break;
        }
        if (next % 4)
            tm_pool_fault(TM_SMASHED_LINK, *lane);
        out[taken++] = *lane;
        *lane = (struct tm_handoff_link *)next;
    }
    return taken;
}

size_t tm_handoff_take(struct tm_handoff *list, struct tm_handoff_link **out, size_t most) {
    size_t taken = 0;
    struct tm_handoff_link **vacant = NULL;
    for (struct tm_handoff_link **lane = list->lanes; lane < list->lanes + TM_HANDOFF_LANES;
         lane++) {
        taken += take_from_lane(lane, out + taken, most - taken);
        if (!*lane)
            vacant = lane;
    }
    if (vacant && taken < most && atomic_load_explicit(&list->head, memory_order_relaxed)) {
        /* Acquire: pairs with the pushers' exchanges. */
        *vacant = atomic_exchange_explicit(&list->head, NULL, memory_order_acquire);
        taken += take_from_lane(vacant, out + taken, most - taken);
    }
    if (taken)
        atomic_fetch_sub_explicit(&list->count, taken, memory_order_relaxed);
    return taken;
}
