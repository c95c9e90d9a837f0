/* burial.h: the proof that a set of objects is garbage, and its end.
 *
 * If the references among them account for all their counts, nothing else leads to them. That holds
 * however the set was chosen, and is all that safety rests on. They then become closing at once,
 * keeping their counts. So weak references to them are dead before any close runs, a close may
 * release its own fields, and a count that is left in the end shows that a close kept one. */
#ifndef TM_RC_CYCLES_BURIAL_H
#define TM_RC_CYCLES_BURIAL_H

#include "rc/cascade.h"
#include "rc/cycles/pile.h"
#include "rc/cycles/sweep.h"

struct tm_burial {
    enum { TM_NO_BURIAL, TM_CLOSING, TM_RELEASING, TM_FREEING } stage;
    /* The members are blocks of a pile, or without one, whatever a sweep finds marked so. */
    struct tm_pile *pile;
    size_t first, end, next;
    const struct tm_places *places;
    struct tm_sweep sweep;
    void *open; /* the member whose references are being released */
    struct tm_rc_cursor cursor;
};

/* Try the proof, and if it holds, begin the burial. Both add the steps that they took to *steps. */

/* For the mortal objects in pile[first..end), which must stay there until the burial is over. */
bool tm_burial_try_group(struct tm_burial *burial, struct tm_pile *pile, size_t first, size_t end,
                         size_t *steps);
/* For all suspects that have references. It needs no memory. */
bool tm_burial_try_all(struct tm_burial *burial, const struct tm_places *places, size_t *steps);

/* Spend the run's steps on the burial and on its cascade. */
void tm_burial_work(struct tm_burial *burial, struct tm_run_frame *run);

#endif
