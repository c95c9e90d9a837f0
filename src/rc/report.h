/* report.h: what the statistics and the leak report ask about counted objects. */
#ifndef TM_RC_REPORT_H
#define TM_RC_REPORT_H

#include <stddef.h>

/* Dead objects in all threads' backlogs and in a pass of cycle collection, plus the entries of all
 * queues. Takes no lock. */
size_t tm_rc_total_backlog(void);

/* Call visit once for each type that has live objects, most bytes first. It walks the heap, so the
 * figures are close rather than exact while other threads run. visit may allocate. */
typedef void tm_rc_type_visitor(const char *name, size_t objects, size_t bytes, void *context);
void tm_rc_each_type(tm_rc_type_visitor *visit, void *context);

/* Finish the calling thread's backlog, and print the objects that are still alive, by type, and the
 * cycles among them. Immortal objects and what they reach are left out. Returns how many objects
 * only cycles keep alive. Prints nothing if there is no object. */
size_t tm_rc_report_leaks(void);

#endif
