/* guards.h: guard pages inside the heap's blocks, as at the start of a coroutine's stack. A walk
 * reads the start of each block, so they have to go while it lasts. */
#ifndef TM_INSPECT_GUARDS_H
#define TM_INSPECT_GUARDS_H

#include "inspect/vector.h"

/* Make the heap's pages readable. Returns what tm_guards_restore() needs to undo that. */
TM_COLD struct tm_vector tm_guards_lift(void);
TM_COLD void tm_guards_restore(struct tm_vector *lifted);

#endif
