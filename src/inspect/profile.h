/* profile.h: choosing samples, and adding them up by call stack. */
#ifndef TM_INSPECT_PROFILE_H
#define TM_INSPECT_PROFILE_H

#include "inspect/out.h"
#include "inspect/stacks.h"

/* The watcher's gap(). */
size_t tm_profile_gap(void);

/* Count a sampled block, and all the unsampled ones that it stands for, as allocated or freed. */
void tm_profile_add(tm_stack_id stack, size_t size);
void tm_profile_remove(tm_stack_id stack, size_t size);

/* These three are for the holder of the reports' lock, with the watcher installed. */

/* Do the slow part of tm_profile_print(), before its file is emptied. */
TM_COLD void tm_profile_prepare(void);
TM_COLD void tm_profile_print(struct tm_out *out);

/* Print the stacks that held the most bytes at the peak, no more than most of them. */
TM_COLD void tm_profile_print_top(struct tm_out *out, size_t most);

#endif
