/* modules.h: the programs and libraries that call stacks have led through, each noted while it is
 * loaded and kept for good.
 *
 * After dlclose() another library may take the same addresses. Stacks then hold that one's with a
 * shift added, above any real address, so that a recorded address always means one piece of code.
 */
#ifndef TM_INSPECT_MODULES_H
#define TM_INSPECT_MODULES_H

#include "pool/compiler.h"

/* Written before the module is listed. Addresses are real ones. */
struct tm_module {
    const struct tm_module *next;
    uintptr_t start, end, shift;
    uintptr_t bias;                 /* what the loader added to the file's addresses */
    uintptr_t code_start, code_end; /* one executable mapping, */
    uint64_t code_offset;           /* and its place in the file */
    uint64_t identity, file_stamp;
    bool is_permanent;
    char path[1024];
};

/* In place of an address whose code is not known. */
#define TM_NO_ADDRESS ((uintptr_t)1)

/* For a constructor: take all that is loaded now for permanent, which spares checking it. */
TM_COLD void tm_modules_start(void);

/* The module of code that is running, or NULL. Takes no lock, from glibc 2.35 on. */
const struct tm_module *tm_module_running(uintptr_t address);

/* The module of a recorded address, or NULL. */
const struct tm_module *tm_module_of(uintptr_t recorded);

/* The newest. */
const struct tm_module *tm_modules_first(void);

#endif
