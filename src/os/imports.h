/* imports.h: stand between the program and a function of libc, from now on.
 *
 * Exporting the function's name would do that in every process, also with all tools off. This
 * rewrites the entries of the global offset tables instead, and only when a tool asks. It misses
 * what is loaded later, and a program that has this library linked in statically. */
#ifndef TM_OS_IMPORTS_H
#define TM_OS_IMPORTS_H

#include "pool/compiler.h"

struct tm_import {
    const char *name; /* NULL ends a list */
    void (*stand_in)(void);
};

/* Send the calls of every other loaded object to the stand-ins, which reach the real functions by
 * calling them. For constructors: no other thread may be loading an object. */
TM_COLD void tm_imports_redirect(const struct tm_import *imports);

#endif
