/* command.h: what the parts of the tmmalloc command share. It ends in exec, so it frees nothing. */
#ifndef TM_COMMAND_H
#define TM_COMMAND_H

#include <stdlib.h>

#include "os/text.h"

/* The last three mean what they do for env(1). */
enum { EXIT_USAGE = 2, EXIT_OWN_FAILURE = 125, EXIT_CANNOT_RUN = 126, EXIT_NOT_FOUND = 127 };

#define LIBRARY_NAME "libtmmalloc.so.0"

/* Print one line and exit with status. */
#define fail(status, ...) (tm_warn(__VA_ARGS__), exit(status))

/* main.c: a new string, formatted as by printf. */
__attribute__((format(printf, 1, 2), returns_nonnull)) char *format(const char *pattern, ...);

/* main.c: become argv[0], found along PATH, or say why not and exit. */
_Noreturn void execute(char **argv);

/* locate.c: the absolute paths of the shared library and of the Python entry point. */
char *locate_library(void);
char *locate_tools(void);

/* preloadable.c: print a line if the dynamic linker will not preload library into program. */
void warn_unless_preloadable(const char *program, const char *library);

/* run.c: `tmmalloc run`, given the arguments after "run". */
_Noreturn void run(char **arguments);

#endif
