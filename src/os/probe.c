/* probe.c: ask the kernel about an address without touching it, or calling a program's wrappers. */
#include "os/probe.h"

#include <errno.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <unistd.h>

bool tm_os_is_unmapped(const void *address) {
    int saved_errno = errno;
    uintptr_t page = (uintptr_t)address & ~((uintptr_t)getpagesize() - 1);
    unsigned char resident;
    bool unmapped = syscall(SYS_mincore, page, (size_t)1, &resident) != 0 && errno == ENOMEM;
    errno = saved_errno;
    return unmapped;
}
