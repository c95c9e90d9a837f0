/* sweep.h: going over the counted blocks by address, a step at a time: the slabs, then the rest.
 *
 * A block that is there from the start to the end is met once. Others may be met or not. */
#ifndef TM_RC_CYCLES_SWEEP_H
#define TM_RC_CYCLES_SWEEP_H

#include "rc/large.h"
#include "rc/object.h"

enum { TM_SWEEP_BATCH = 32, TM_PLACES = 1 << 16 };

/* A set of granules. Those that share a bit only cost a look. */
struct tm_places {
    uint8_t bits[TM_PLACES / 8];
};

TM_INLINE void tm_places_add(struct tm_places *places, const void *block) {
    size_t place = (uintptr_t)block / TM_GRANULE % TM_PLACES;
    places->bits[place / 8] |= (uint8_t)(1U << place % 8);
}

struct tm_sweep {
    const struct tm_places *only; /* NULL for all */
    uint64_t at;                  /* after the batch */
    enum { TM_IN_SLABS, TM_IN_LARGE, TM_SWEPT } part;
    size_t next, count;
    size_t wanted; /* by the next batch: few after one was thrown away, and then ever more */
    const struct tm_rc_shape *last_shape;
    char *batch[TM_SWEEP_BATCH];
};

TM_INLINE void tm_sweep_start(struct tm_sweep *sweep, const struct tm_places *only) {
    sweep->only = only;
    sweep->at = sweep->next = sweep->count = 0;
    sweep->part = TM_IN_SLABS;
    sweep->wanted = TM_SWEEP_BATCH;
}

char *tm_sweep_refill(struct tm_sweep *sweep);

/* A step: the next used block, or NULL if it came to none. */
TM_INLINE char *tm_sweep_next(struct tm_sweep *sweep) {
    return TM_LIKELY(sweep->next != sweep->count) ? sweep->batch[sweep->next++]
                                                  : tm_sweep_refill(sweep);
}

/* tm_rc_shape_in(), for blocks that come in runs of one type. An index keeps its shape for good. */
TM_INLINE const struct tm_rc_shape *tm_sweep_shape(struct tm_sweep *sweep, const char *block) {
    const struct tm_rc_shape *last = sweep->last_shape;
    if (TM_LIKELY(last && last->index == TM_RC_GET(((const struct tm_rc_header *)block)->type)))
        return last;
    return sweep->last_shape = tm_rc_shape_in(block);
}

TM_INLINE bool tm_sweep_is_over(const struct tm_sweep *sweep) { return sweep->part == TM_SWEPT; }

/* To be called after anything that may have freed an object. */
TM_INLINE void tm_sweep_forget_batch(struct tm_sweep *sweep) {
    if (sweep->next != sweep->count)
        sweep->at = (uintptr_t)sweep->batch[sweep->next];
    sweep->next = sweep->count = 0;
    sweep->wanted = TM_SWEEP_BATCH / 16;
}

/* Whether an address that was a counted block's is one now, if perhaps another's. */
TM_INLINE bool tm_is_counted_block(const void *block) {
    return tm_counted_is_slot(block) || tm_large_has(block);
}

#endif
