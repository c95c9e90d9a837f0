/* leaks.h: the report of the blocks that nothing points to. */
#ifndef TM_INSPECT_LEAKS_H
#define TM_INSPECT_LEAKS_H

#include "inspect/out.h"
#include "pool/compiler.h"

/* After the watcher has started, and before any thread but the first has ended. */
TM_COLD void tm_leaks_start(void);

/* False if some part of the heap stays locked, as it does if the caller has interrupted its holder.
 */
TM_COLD bool tm_leaks_can_search(void);

/* For the holder of the reports' lock. stack_top is the lowest address of the caller's stack that
 * holds the program's data, with its registers among that. Only at exit does it run the program's
 * code, to finish deferred frees. Returns whether there are leaks, or the search failed. */
TM_COLD bool tm_leaks_report(struct tm_out *out, uintptr_t stack_top, bool at_exit);

#endif
