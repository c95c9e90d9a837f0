/* no_kernel.h: proving that a thread stays out of the kernel. */
#ifndef TM_TESTS_NO_KERNEL_H
#define TM_TESTS_NO_KERNEL_H

#include "models/stream.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { UNAVAILABLE_STATUS = 77 };

#define ALLOW(call)                                                                                \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1),                                         \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

/* From here on, any system call but the few that the test makes ends the process with SIGSYS. */
static inline void forbid_system_calls(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(getrusage),
        ALLOW(read),
        ALLOW(write),
        ALLOW(exit),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        _exit(UNAVAILABLE_STATUS);
}

static inline long page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_minflt + usage.ru_majflt;
}

static __attribute__((noinline, unused)) void touch_stack(void) {
    volatile char stack[32 << 10];
    for (size_t i = 0; i < sizeof stack; i += 256)
        stack[i] = 0;
}

/* The test's own code must not fault either. */
static inline void touch_program(void) {
    extern const char __executable_start[], etext[];
    for (const volatile char *at = __executable_start; at < etext; at += 4096)
        (void)*at;
}

#endif
