/* session.h: what the options ask to have watched and written over a process's life. */
#ifndef TM_INSPECT_SESSION_H
#define TM_INSPECT_SESSION_H

#include "inspect/out.h"

/* Written at load time, and in a new child. */
struct tm_session {
    uint64_t start_ms;
};
extern __attribute__((visibility("hidden"))) struct tm_session tm_session;

/* Begin a report's first line: "tmmalloc: PROGRAM[PID]: ". */
void tm_out_process(struct tm_out *out);

#endif
