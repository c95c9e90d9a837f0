/* probe.c: ask the kernel about an address without touching it. */
#include "os/probe.h"

#include <errno.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

bool tm_os_is_unmapped(const void *address) {
    int saved_errno = errno;
    uintptr_t page = (uintptr_t)address & ~((uintptr_t)getpagesize() - 1);
    unsigned char resident;
    bool unmapped = mincore((void *)page, 1, &resident) != 0 && errno == ENOMEM;
    errno = saved_errno;
    return unmapped;
}
