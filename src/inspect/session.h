/* session.h: what the options ask to have watched and written over a process's life. */
#ifndef TM_INSPECT_SESSION_H
#define TM_INSPECT_SESSION_H

#include "inspect/out.h"

/* When the options started anything, or this process was forked; or else the first call of this. */
size_t tm_session_start_ms(void);

/* Begin a report's first line: "tmmalloc: PROGRAM[PID]: ". */
void tm_out_process(struct tm_out *out);

#endif
