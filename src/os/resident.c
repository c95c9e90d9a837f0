/* resident.c: a shared object that has the library linked into it stays loaded.
 *
 * Threads hold its blocks, its handler for their exit and perhaps its code long after a dlclose().
 * The shared libraries say so by a flag of the linker, which a plug-in that takes the archive
 * lacks. */
#include "pool/compiler.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/auxv.h>

/* Set by the linker. _DYNAMIC is missing from a static program. */
extern TM_HIDDEN __attribute__((weak)) const ElfW(Ehdr) __ehdr_start;
extern __attribute__((weak)) ElfW(Dyn) own_dynamic_section[] __asm__("_DYNAMIC");
/* Weak, since before glibc 2.34 they are in libdl. A process that can unload has them. */
#pragma weak dladdr
#pragma weak dlsym

static bool can_be_unloaded(void) {
    const ElfW(Dyn) *volatile dynamic = own_dynamic_section;
    if (!dynamic || !&__ehdr_start ||
        (uintptr_t)&__ehdr_start + __ehdr_start.e_phoff == getauxval(AT_PHDR))
        return false;
    for (const ElfW(Dyn) *entry = dynamic; entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == DT_FLAGS_1 && entry->d_un.d_val & DF_1_NODELETE)
            return false;
    return true;
}

/* dlopen() is looked up by name, because a static link warns of any reference to it. */
__attribute__((constructor)) static void stay_loaded(void) {
    Dl_info self;
    if (!can_be_unloaded() || !dladdr || !dlsym || !dladdr(&__ehdr_start, &self))
        return;
    void *(*open)(const char *, int) = (void *(*)(const char *, int))dlsym(RTLD_DEFAULT, "dlopen");
    if (open)
        open(self.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}
