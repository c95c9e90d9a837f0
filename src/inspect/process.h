/* process.h: what all of a process's reports share: its name, its clock, its files, and one lock.
 */
#ifndef TM_INSPECT_PROCESS_H
#define TM_INSPECT_PROCESS_H

#include "inspect/out.h"
#include "options/options.h"
#include "pool/compiler.h"

/* Note the standard error, the working directory and the time. */
TM_COLD void tm_process_start(void);

/* In the child of a fork. Returns whether a thread that is gone held the lock. */
TM_COLD bool tm_process_after_fork(void);

/* When the options started anything, or this process was forked; or else the first call of this. */
size_t tm_process_start_ms(void);

/* That moment in milliseconds since 1970. */
uint64_t tm_process_started(void);

/* Begin a report's first line: "tmmalloc: PROGRAM[PID]: ". */
void tm_out_process(struct tm_out *out);

/* Open the file that an option names, with the process id for each %p, as its only writer. A
 * relative name stays in the first directory. The first failure of each option, be it in opening or
 * in writing, costs a line on stderr. */
TM_COLD void tm_process_open(struct tm_out *out, enum tm_option option, bool append);
TM_COLD void tm_process_close(struct tm_out *out, enum tm_option option);

/* The same for reports in text, and for tm_warn() meanwhile: log_file, or else the first stderr. */
TM_COLD void tm_process_open_log(struct tm_out *out);
TM_COLD void tm_process_close_log(struct tm_out *out);

/* Held while any report is made. Its holder may take it again, and a signal handler may take it. */
TM_COLD void tm_reports_lock(void);
TM_COLD void tm_reports_unlock(void);
bool tm_reports_lock_is_mine(void);

#endif
