/* reports.h: writing all that the options ask for. Safe in a signal handler, except at exit. */
#ifndef TM_INSPECT_REPORTS_H
#define TM_INSPECT_REPORTS_H

#include "options/options.h"
#include "pool/compiler.h"

enum tm_occasion {
    TM_AT_EXIT,  /* the program is done, and its thread is outside the heap */
    TM_AT_DEATH, /* a signal is about to end it, wherever it is */
    TM_MEANWHILE /* it goes on afterwards */
};

/* Find out whether malloc is ours. Before the watcher starts. */
TM_COLD void tm_reports_start(void);

/* Write the files and the text, after the words of reason, if any. Returns the exit status that the
 * findings call for, or 0. After those at exit there are no more. */
TM_COLD int tm_reports_write(enum tm_occasion occasion, const char *reason);

/* Write stats_file or profile alone. */
TM_COLD void tm_reports_write_file(enum tm_option option);

/* False if the calling thread was interrupted at a place where it holds what the reports need. */
TM_COLD bool tm_reports_can_start(void);

#endif
