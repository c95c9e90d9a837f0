/* turns.h: keeping two kinds of work off the same plain counts, with nobody waiting.
 *
 * Roles come in opposed pairs. Any number of threads may play a role, but not while another thread
 * plays its opposite. Whoever is refused does other things, and comes back. */
#ifndef TM_RC_TURNS_H
#define TM_RC_TURNS_H

#include "pool/compiler.h"

enum tm_role {
    /* Dead objects keep their references until their step comes. So when a thread with such work
     * hands an object to a queue, both cascades may lead to one unshared object. */
    TM_ROLE_GIVER,
    TM_ROLE_TAKER,
    /* A slice of cycle collection reads every count, and a queue's cascade changes some. */
    TM_ROLE_COLLECTOR,
    TM_ROLE_DRAINER,
    TM_ROLES,
};

/* False if the opposite is being played. A queue's roles also give way, once, to a thread that was
 * refused. True comes after all that the opposite's players did. */
bool tm_turn_try(enum tm_role role);

/* Play a role at once, for work that cannot be at odds with what has already begun. */
void tm_turn_seize(enum tm_role role);

void tm_turn_end(enum tm_role role);

/* For bulk work that was refused: let the others run before it tries again. */
void tm_turn_pause(void);

#endif
