/* probe.h: ask the kernel about an address without touching it. */
#ifndef TM_OS_PROBE_H
#define TM_OS_PROBE_H

#include <stdbool.h>

/* True only if the kernel says that nothing is mapped at address. Needs no set-up. Keeps errno. */
bool tm_os_is_unmapped(const void *address);

#endif
