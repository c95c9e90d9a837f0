/* marks.h: what a pass knows about an object. It lies in the header, beside the mark for sharing:
 *
 *   extra:  | tally, 12 bits | state, 3 bits | shared |
 *
 * So it takes no memory, dies with the object, and a new object in the same place starts clear.
 * Between passes every object is clear. */
#ifndef TM_RC_CYCLES_MARKS_H
#define TM_RC_CYCLES_MARKS_H

#include "rc/object.h"

enum tm_state {
    TM_CLEAR,   /* taken for live: reached, newer than the pass, or out of the search */
    TM_SUSPECT, /* with a tally of the references that it gets from other suspects */
    TM_REACHED, /* from outside, and its own references are yet to be followed */
    TM_NEARBY,  /* within a slice: one of the few suspects that a short search is about */
    TM_ON_PATH, /* within a slice: its group is being found, and its count is on loan */
    TM_GROUPED,
    TM_MEMBER, /* of the group that is being proved, or buried */
};

enum { TM_STATE_SHIFT = 1, TM_STATE_MASK = 7, TM_TALLY_SHIFT = 4, TM_TALLIES = 1 << 12 };

TM_INLINE unsigned tm_marked_state(const void *object) {
    return TM_RC_GET(tm_rc_header(object)->extra) >> TM_STATE_SHIFT & TM_STATE_MASK;
}

/* Alive, and not immortal. */
TM_INLINE bool tm_is_mortal(const void *object) {
    return TM_RC_GET(tm_rc_header(object)->count) - 1 < TM_RC_STUCK - 1;
}

TM_INLINE unsigned tm_state_of(const void *object) {
    return tm_is_mortal(object) ? tm_marked_state(object) : TM_CLEAR;
}

TM_INLINE unsigned tm_tally_of(const void *object) {
    return TM_RC_GET(tm_rc_header(object)->extra) >> TM_TALLY_SHIFT;
}

TM_INLINE void tm_set_marks(void *object, enum tm_state state, unsigned tally) {
    struct tm_rc_header *header = tm_rc_header(object);
    unsigned shared = TM_RC_GET(header->extra) & TM_RC_MARK_SHARED;
    TM_RC_SET(header->extra,
              (uint16_t)(tally << TM_TALLY_SHIFT | state << TM_STATE_SHIFT | shared));
}

/* The count of a mortal object. */
TM_INLINE uint32_t tm_references_to(const void *object) {
    return TM_RC_GET(tm_rc_header(object)->count) % TM_RC_ATOMIC;
}

#endif
