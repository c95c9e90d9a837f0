/* calls.h: the calls that the watch has seen, by call stack and thread name. */
#ifndef TM_INSPECT_CALLS_H
#define TM_INSPECT_CALLS_H

#include "heap/hooks.h"
#include "inspect/out.h"
#include "inspect/roster.h"
#include "inspect/stacks.h"

/* Start with no calls, also in the child of a fork. False without memory. */
TM_COLD bool tm_calls_start(void);

/* Takes no lock. */
void tm_calls_add(struct tm_thread_row *row, bool is_main, tm_stack_id stack, enum tm_call call,
                  size_t bytes, uint64_t ns);

/* For the holder of the reports' lock: the sum, then each stack, slowest first. Returns whether
 * there were any. */
TM_COLD bool tm_calls_report(struct tm_out *out);

#endif
