/* probe.c: ask the kernel about an address without touching it, or calling a program's wrappers. */
#include "os/probe.h"

#include "os/kernel.h"

#include <errno.h>
#include <stdint.h>
#include <unistd.h>

bool tm_os_is_unmapped(const void *address) {
    const char *page = tm_align_down(address, (size_t)getpagesize());
    unsigned char resident;
    return tm_os_kernel(SYS_mincore, page, 1, (uintptr_t)&resident, 0) == -ENOMEM;
}
