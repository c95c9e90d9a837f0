/* guess.h: which objects look like garbage, found in steps while the program runs in between.
 *
 * A round tallies the references that suspects get from suspects, and then clears all that can be
 * reached from those whose count differs. Garbage does not change, so it is never cleared. A live
 * object stays a suspect if the program moves references at the wrong moments. */
#ifndef TM_RC_CYCLES_GUESS_H
#define TM_RC_CYCLES_GUESS_H

#include "rc/cycles/marks.h"
#include "rc/cycles/pile.h"
#include "rc/cycles/sweep.h"

struct tm_guess {
    enum { TM_RESETTING, TM_TALLYING, TM_CLEARING } stage;
    const struct tm_places *places; /* of the suspects; NULL in a first round, which suspects all */
    struct tm_sweep sweep;
    /* Tallies wrap here. It changes with each round, so that an object with just that many
     * references from outside is not mistaken twice. */
    unsigned modulus;

    /* Objects that the pass has made suspects and has cleared, and how many of the rest have a
     * close. The program's releases go unnoticed, so the suspects are exact only within one slice.
     */
    size_t met, cleared, closers;
    size_t reset; /* suspects at the start of a later round, plus those cleared by then */

    /* The object whose references are being followed, across steps. */
    char *scanning;
    struct tm_rc_cursor cursor;

    /* Reached blocks. One that does not fit stays TM_REACHED, and another sweep finds it. */
    struct tm_pile stack;
    size_t stack_limit, stale_below;
    bool overflowed;
};

/* Start a pass's first round, or with the places of all that is not clear, another. */
void tm_guess_start(struct tm_guess *guess, const struct tm_places *places);

/* To be called when the program has run. */
void tm_guess_resume(struct tm_guess *guess);

/* Spend *steps on the round. True when it is over. */
bool tm_guess_work(struct tm_guess *guess, size_t *steps);

/* Take an object that is not clear for live. */
TM_INLINE void tm_guess_clear(struct tm_guess *guess, void *object,
                              const struct tm_rc_shape *shape) {
    tm_set_marks(object, TM_CLEAR, 0);
    guess->cleared++;
    if (shape->type.close)
        guess->closers--;
}

TM_INLINE size_t tm_guess_suspects(const struct tm_guess *guess) {
    return guess->met - tm_min(guess->cleared, guess->met); /* a fork can leave stray marks */
}

/* The same after a later round, without those that have died before it. */
TM_INLINE size_t tm_guess_remaining(const struct tm_guess *guess) {
    return guess->reset - guess->cleared;
}

#endif
