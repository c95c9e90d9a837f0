/* groups.h: sorting suspects into groups, in each of which every object leads to every other.
 *
 * Such a group is garbage as a whole or not at all, and what merely hangs from it is no part of it.
 * That is left to an ordinary cascade, so a close may keep it. */
#ifndef TM_RC_CYCLES_GROUPS_H
#define TM_RC_CYCLES_GROUPS_H

#include "rc/cycles/marks.h"
#include "rc/cycles/pile.h"

struct tm_groups {
    /* For each group a 0 and then its blocks. A group refers to none above it. */
    struct tm_pile found;
    struct tm_pile path, visits; /* empty between calls */
};

/* Make a suspect TM_GROUPED, with all suspects that it reaches, and add the groups among them that
 * have a cycle. False, with none added, if there is no memory. It adds its steps to *steps. */
bool tm_groups_find(struct tm_groups *groups, void *seed, size_t *steps);

/* The same among the nearest suspects only, in a few hundred steps. So a small cycle is found
 * whatever hangs from it, but what is added may be only part of a group. False if it left some out.
 */
bool tm_groups_find_nearby(struct tm_groups *groups, void *seed, size_t *steps);

#endif
