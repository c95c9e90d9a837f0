/* barrier.h: a memory fence in every thread of the process, paid for by one of them.
 * Every function keeps errno. */
#ifndef TM_OS_BARRIER_H
#define TM_OS_BARRIER_H

#include <stdbool.h>

/* Whether the kernel offers it. The first call asks, and the answer then stands for good. */
bool tm_os_has_barrier(void);

/* Get the slow part of the first barrier over with. */
void tm_os_barrier_prepare(void);

/* A full fence in the calling thread and, if the kernel offers it, in all others. False if the
 * kernel refuses what it offered, as under a system-call filter that was installed since. */
bool tm_os_barrier(void);

#endif
