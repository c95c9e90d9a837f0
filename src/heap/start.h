/* start.h: setting the process heap up, and applying its options. */
#ifndef TM_HEAP_START_H
#define TM_HEAP_START_H

#include "heap/self.h"

/* Set up, if that is not done yet. Any entry point may be the first, so this allocates nothing. */
void tm_start(void);

/* For constructors: tm_start() with the options read, and true. But false, with nothing done, in a
 * copy of the library whose public names another copy has taken. That one must stay out of use. */
bool tm_start_if_bound(void);

/* Bring the heap into line with its options, after one has changed. */
void tm_apply_options(void);

/* The size that an option asks for, of reserve or headroom; 0 for none. */
TM_INLINE size_t tm_size_or_none(size_t option) { return option == SIZE_MAX ? 0 : option; }

/* reserve.c: the work of tm_reserve(). Returns 0, or an errno value after one line on stderr. */
int tm_reserve_make(size_t bytes);

/* Make resident all that a call could fault on, beside new memory: the library, its tables and the
 * heap so far, which if asked stays so for good. Bulk work. */
void tm_reserve_warm(bool pin);

#endif
