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

enum tm_finding { TM_FOUND, TM_TOO_MANY, TM_NO_MEMORY };

/* Make a suspect TM_GROUPED, with all suspects that it reaches, and add the groups among them that
 * have a cycle. It gives up, and adds none, after limit steps. *steps is how many it took. */
enum tm_finding tm_groups_find(struct tm_groups *groups, void *seed, size_t limit, size_t *steps);

#endif
