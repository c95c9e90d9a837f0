/* watch.h: which threads' calls are recorded, and the heap's observer that records them. */
#ifndef TM_INSPECT_WATCH_H
#define TM_INSPECT_WATCH_H

#include "inspect/out.h"
#include "pool/compiler.h"

/* Whether the options ask for a watch. */
bool tm_watch_is_wanted(void);

/* For a constructor: keep the roster of threads, and watch them if that is wanted. */
TM_COLD void tm_watch_start(void);
TM_COLD void tm_watch_after_fork(void);

/* For the background thread, about this often: find threads with a new name or policy. */
enum { TM_WATCH_ROUND_MS = 10 };
void tm_watch_make_round(void);

/* For the holder of the reports' lock. Returns whether the watch has failed: it saw a call, or had
 * nothing to watch. */
TM_COLD bool tm_watch_report(struct tm_out *out);

#endif
