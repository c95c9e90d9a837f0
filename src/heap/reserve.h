/* reserve.h: real-time mode, in which the process heap lives on memory that is resident already. */
#ifndef TM_HEAP_RESERVE_H
#define TM_HEAP_RESERVE_H

#include "heap/types.h"

/* The size that the option reserve asks for; 0 for none. */
size_t tm_reserve_option(void);

/* The work of tm_reserve(). Returns 0, or an errno value after one line on stderr. */
int tm_reserve_make(size_t bytes);

/* Make all that the process heap has mapped so far resident for good. Bulk work. */
void tm_reserve_pin_heap(void);

#endif
