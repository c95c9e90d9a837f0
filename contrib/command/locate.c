/* locate.c: find the files that belong to this copy of the command: in the build tree, in a prefix
 * that was moved as a whole, or where they were configured to be. */
#include <libgen.h>
#include <string.h>

#include "command.h"

/* The relative path from the absolute folder from to the absolute folder to. */
static char *way_between(const char *from, const char *to) {
    for (;;) {
        from += strspn(from, "/");
        to += strspn(to, "/");
        size_t length = strcspn(from, "/");
        if (length == 0 || length != strcspn(to, "/") || strncmp(from, to, length) != 0)
            break;
        from += length;
        to += length;
    }
    char *way = format("%s", to);
    for (; *from; from += strspn(from, "/")) {
        from += strcspn(from, "/");
        way = format("../%s", way);
    }
    return way;
}

static char *locate(const char *configured_folder, const char *name) {
    char *found = NULL;
    char *self = realpath("/proc/self/exe", NULL);
    if (self) {
        const char *here = dirname(self);
        const char *way = way_between(TM_BINDIR, configured_folder);
        found = realpath(format("%s/.libs/%s", here, name), NULL);
        if (!found)
            found = realpath(format("%s/%s/%s", here, way, name), NULL);
    }
    if (!found)
        found = realpath(format("%s/%s", configured_folder, name), NULL);
    if (!found)
        fail(EXIT_OWN_FAILURE, "cannot find %s, near this command or in %s", name,
             configured_folder);
    return found;
}

char *locate_library(void) { return locate(TM_LIBDIR, LIBRARY_NAME); }

char *locate_tools(void) { return locate(TM_PKGDATADIR, "tmmalloc_tools/__main__.py"); }
