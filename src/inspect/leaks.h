/* leaks.h: the report of the blocks that nothing points to. */
#ifndef TM_INSPECT_LEAKS_H
#define TM_INSPECT_LEAKS_H

#include "inspect/out.h"
#include "inspect/vector.h"

/* After the watcher has started, and before any thread but the first has ended. */
TM_COLD void tm_leaks_start(void);

/* False if some part of the heap stays locked, as it does if the caller has interrupted its holder.
 */
TM_COLD bool tm_leaks_can_search(void);

struct tm_leak_caller {
    uintptr_t stack_top;        /* the lowest address with the program's data, registers included */
    struct tm_vector own_stack; /* if the search runs on another */
    bool at_exit;               /* then it may run the program's code, to finish deferred frees */
};

/* For the holder of the reports' lock. Returns whether there are leaks, or the search failed. */
TM_COLD bool tm_leaks_report(struct tm_out *out, const struct tm_leak_caller *caller);

#endif
