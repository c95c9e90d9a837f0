/* keep.c: libtmmalloc_keep.a, which tmmalloc.pc names before -ltmmalloc.
 *
 * A program may allocate only inside libc or the C++ runtime. A static link, or one with
 * --as-needed, would then drop the library. This object refers to malloc, so the library stays.
 * Linker flags could do that too, but CMake reorders them and cgo refuses them. Only -l passes
 * everywhere, so the object is named as an archive, like glibc's libmcheck.a, and is always linked.
 */
#include <stdlib.h>

/* A constructor, since --gc-sections keeps those. */
__attribute__((constructor)) static void keep(void) {
    static void *volatile block; /* always NULL */
    if (block)
        block = malloc(1);
}
