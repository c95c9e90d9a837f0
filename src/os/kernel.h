/* kernel.h: the system calls on memory, made without libc. Tracers and MPI libraries wrap libc's
 * functions and allocate in their wrappers, which would lead back here without end. */
#ifndef TM_OS_KERNEL_H
#define TM_OS_KERNEL_H

#include "pool/compiler.h"

#include <sys/syscall.h>

#ifdef SYS_mmap2
#define TM_SYS_MMAP SYS_mmap2
#else
#define TM_SYS_MMAP SYS_mmap
#endif

/* The kernel's result, which is minus an errno value on failure; errno itself stays as it is.
 * The fifth and sixth arguments are those of an anonymous mmap. */
long tm_os_kernel(long number, const void *start, size_t bytes, size_t third, size_t fourth);

TM_INLINE bool tm_os_failed(long result) { return (unsigned long)result > -4096UL; }

#endif
