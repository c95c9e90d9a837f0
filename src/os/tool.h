/* tool.h: run a helper program without the process noticing: no fork handler runs, no SIGCHLD
 * comes, and no wait() sees a child. Nothing here allocates, so it works in a signal handler. */
#ifndef TM_OS_TOOL_H
#define TM_OS_TOOL_H

#include "pool/compiler.h"

struct tm_tool_output {
    char *text; /* may be changed; not terminated */
    size_t bytes, read;
};

/* Run argv[0], found along PATH, on this standard input, and wait for it: a minute at most. It gets
 * an empty environment. False if it cannot be started. */
TM_COLD bool tm_tool_run(const char *const *argv, const char *input, size_t input_bytes,
                         struct tm_tool_output *output);

/* The next whole line, without its newline, or NULL. */
char *tm_tool_line(struct tm_tool_output *output);

void tm_tool_free(struct tm_tool_output *output);

#endif
