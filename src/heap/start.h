/* start.h: setting the process heap up, and applying its options. */
#ifndef TM_HEAP_START_H
#define TM_HEAP_START_H

#include "heap/types.h"

/* Set up, if that is not done yet. Any entry point may be the first, so this allocates nothing. */
void tm_start(void);

/* For constructors: tm_start() with the options read, and true. But false, with nothing done, in a
 * copy of the library whose public names another copy has taken. That one must stay out of use. */
bool tm_start_if_bound(void);

/* Bring the heap into line with its options, after one has changed. */
void tm_apply_options(void);

#endif
