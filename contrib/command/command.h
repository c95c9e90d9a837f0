/* command.h: what the parts of the tmmalloc command share. It ends in exec, so it frees nothing. */
#ifndef TM_COMMAND_H
#define TM_COMMAND_H

#include <stdbool.h>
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

/* preloadable.c: the file that execvp() will choose, or NULL. */
const char *find_in_path(const char *program);

/* preloadable.c: print a line if the dynamic linker will not preload library into program. Returns
 * false if the options can then have no effect at all. */
bool check_preloadable(const char *program, const char *library);

/* memory.c: say why and exit, unless the reserve and the headroom that are asked for can be had. */
void insist_on_memory(void);

/* witness.c: leave a process behind that speaks up if this one ends without its reports, unless it
 * is dismissed. Returns the path for TM_RUN_VARIABLE, or "" if that cannot be done. */
const char *start_witness(const char *program);
void dismiss_witness(void);

/* run.c: a variable's value, or ""; and whether that is set, and is no word such as off or 0. */
const char *value_of(const char *variable);
bool is_on(const char *variable);

/* run.c: `tmmalloc run`, given the arguments after "run". */
_Noreturn void run(char **arguments);

#endif
