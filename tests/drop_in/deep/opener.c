/* opener.c: a library that opens the plug-in by its bare name, which only this library's RUNPATH
 * finds. With $OPEN_EARLY it does so in its constructor, which runs before a preloaded library's.
 */
#include <dlfcn.h>
#include <stdlib.h>

#include "plugin.h"

void *open_plugin(const char *name) {
    void *volatile handle = dlopen(name, RTLD_LAZY | RTLD_DEEPBIND); /* no tail call */
    return handle;
}

__attribute__((constructor)) static void start(void) {
    if (getenv("OPEN_EARLY") && !open_plugin("libplugin.so"))
        abort();
}
