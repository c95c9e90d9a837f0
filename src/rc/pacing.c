/* pacing.c: short pauses while the heap has room to grow, and longer ones rather than no end to it.
 *
 * A small object pays for itself twice over. A large one pays only a share, and a container nothing
 * for its storage, whose size is unknown. Those two make up for it once the heap has passed a
 * ceiling, in proportion to the excess, so the heap settles where they pay what they cost. */
#include "rc/pacing.h"

#include "heap/arena/counted_walk.h"
#include "rc/cascade.h"

enum {
    BYTES_PER_STEP = 8,     /* a step stands for at least 16 bytes of garbage */
    EXCESS_PER_STEP = 32,   /* so an excess is gone within a few payments, and none is long */
    SHARE_STEPS = 1024,     /* tens of microseconds, or the budget if that is more */
    LEEWAY_BYTES = 4 << 20, /* the ceiling is this far above one and a half times the heap */
};

/* Since the backlog was last empty. */
static TM_THREAD_LOCAL struct pace {
    size_t backlog;    /* which one this is about */
    size_t ceiling;    /* 0 until it is needed */
    size_t containers; /* made while the backlog was inside one */
} pace;

static size_t excess(void) {
    if (pace.backlog != tm_rc_self.backlogs_finished)
        pace = (struct pace){.backlog = tm_rc_self.backlogs_finished};
    size_t in_use = tm_bytes_in_use();
    if (!pace.ceiling)
        pace.ceiling = in_use + in_use / 2 + LEEWAY_BYTES;
    return in_use - tm_min(in_use, pace.ceiling);
}

/* The storage may come from another allocator, which the ceiling knows nothing of. So containers
 * also pay a little more each, for as long as dead ones hold the backlog up. */
static size_t steps_for_storage(void) {
    size_t steps = excess() / EXCESS_PER_STEP;
    const void *open = tm_rc_self.backlog.open;
    return open && tm_rc_shape_of(open)->type.next_ref ? steps + ++pace.containers : steps;
}

void tm_rc_pay_for(const struct tm_rc_shape *shape, size_t length) {
    size_t bytes; /* a size that overflows is about to be refused, and owes nothing */
    if (__builtin_mul_overflow(length, shape->type.item_size, &bytes))
        return;
    size_t steps = tm_max(shape->bytes, TM_COUNTED_MIN) / BYTES_PER_STEP + bytes / BYTES_PER_STEP;
    size_t share = tm_max(SHARE_STEPS, tm_rc_self.budget);
    if (steps > share)
        steps = tm_min(steps, share + excess() / EXCESS_PER_STEP);
    if (shape->type.next_ref)
        steps += steps_for_storage();
    tm_rc_drain(steps);
}
