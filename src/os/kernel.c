/* kernel.c: one system call, by the instruction itself where that is known here. */
#include "os/kernel.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

/* ThreadSanitizer must see mappings come and go, to forget what it knew of their addresses. */
#if defined __SANITIZE_THREAD__
#define THROUGH_LIBC 1
#elif defined __has_feature
#define THROUGH_LIBC __has_feature(thread_sanitizer)
#else
#define THROUGH_LIBC 0
#endif

long tm_os_kernel(long number, const void *start, size_t bytes, size_t third, size_t fourth) {
#if defined __x86_64__ && defined __LP64__ && !THROUGH_LIBC
    register size_t r10 __asm__("r10") = fourth;
    register long r8 __asm__("r8") = -1, r9 __asm__("r9") = 0;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(start), "S"(bytes), "d"(third), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
#elif defined __aarch64__ && !THROUGH_LIBC
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = (long)start;
    register size_t x1 __asm__("x1") = bytes, x2 __asm__("x2") = third, x3 __asm__("x3") = fourth;
    register long x4 __asm__("x4") = -1, x5 __asm__("x5") = 0;
    __asm__ volatile("svc 0"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                     : "memory");
    return x0;
#else
    int saved = errno;
    long result;
#ifdef __s390__ /* its mmap takes the arguments in memory */
    bool by_name = true;
#else
    bool by_name = THROUGH_LIBC;
#endif
    if (by_name && number == TM_SYS_MMAP)
        result = (long)mmap((void *)start, bytes, (int)third, (int)fourth, -1, 0);
    else if (by_name && number == SYS_munmap)
        result = munmap((void *)start, bytes);
    else
        result = syscall(number, start, bytes, third, fourth, -1L, 0L);
    result = result == -1 ? -errno : result;
    errno = saved;
    return result;
#endif
}
