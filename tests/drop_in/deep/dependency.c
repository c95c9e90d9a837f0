/* dependency.c: a library that plugin.cc needs, and that is loaded only for it. */
#include <stdlib.h>
#include <string.h>

#include "plugin.h"

void *made_by_dependency;

__attribute__((constructor)) static void start(void) {
    made_by_dependency = malloc(100);
    if (!getenv("ONLY_ALLOCATE"))
        free(strdup("libc allocates this from the program's heap"));
}

const char *whose(void) { return "dependency"; }
