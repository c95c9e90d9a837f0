/* background.h: the one thread that the options background and headroom start, and that also runs a
 * job for the layers above. */
#ifndef TM_HEAP_BACKGROUND_H
#define TM_HEAP_BACKGROUND_H

#include "base/counter.h"

/* Start the thread if an option or a job needs it and it does not run. Part of a new headroom is
 * ready on return. Returns 0, or an errno value after one line on stderr. */
int tm_background_start(void);

/* The same, and wait until all of it is, or the thread has added nothing for a second. */
int tm_background_fill(void);

/* Have job called about every ms milliseconds, on that thread. There is one job. As above. */
int tm_background_every(uint64_t ms, void (*job)(void));

/* The child of a fork has no thread and no headroom, since it may only want to call exec. */
void tm_background_after_fork(void);

/* While this is not 0, slow allocations call the function, which starts the thread once the child
 * has gone on allocating. */
extern TM_HIDDEN tm_counter tm_background_is_waiting;
void tm_background_resume(void);

#endif
