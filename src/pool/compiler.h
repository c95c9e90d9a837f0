/* compiler.h: hints, bit tricks and the step counter. Needs no libc. */
#ifndef TM_POOL_COMPILER_H
#define TM_POOL_COMPILER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Makes the compiler forget what it knows of a value, where using that gives worse code. */
#define TM_FORGET(value) __asm__("" : "+r"(value))

#define TM_LIKELY(condition) __builtin_expect(!!(condition), 1)
#define TM_UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define TM_INLINE static inline __attribute__((always_inline))
#define TM_NOINLINE __attribute__((noinline))
#define TM_COLD __attribute__((cold)) /* compiled small, and kept apart from the code that runs */
#define TM_HIDDEN __attribute__((visibility("hidden")))
#define TM_THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

#define TM_KIB ((size_t)1 << 10)
#define TM_MIB ((size_t)1 << 20)

/* Every loop turn and list operation on an allocation path is a step. The test build counts them,
 * and the system calls, for each thread. */
#ifdef TM_COUNT_STEPS
extern TM_THREAD_LOCAL size_t tm_steps, tm_system_calls;
#define TM_STEP() ((void)tm_steps++)
#define TM_SYSTEM_CALL() ((void)tm_system_calls++)
#else
#define TM_STEP() ((void)0)
#define TM_SYSTEM_CALL() ((void)0)
#endif

_Static_assert(sizeof(size_t) == sizeof(long), "the bit tricks take a size_t for a long");

TM_INLINE size_t tm_min(size_t a, size_t b) { return a < b ? a : b; }
TM_INLINE size_t tm_max(size_t a, size_t b) { return a > b ? a : b; }
TM_INLINE bool tm_is_power_of_two(size_t n) { return n && !(n & (n - 1)); }

/* The position of the highest and of the lowest set bit of n, which is not 0. */
TM_INLINE unsigned tm_log2(size_t n) {
    return (unsigned)(sizeof n * __CHAR_BIT__ - 1) ^ (unsigned)__builtin_clzl(n);
}
TM_INLINE unsigned tm_lowest_bit(size_t n) { return (unsigned)__builtin_ctzl(n); }

/* Rounding to a multiple of unit, which is a power of two. */
TM_INLINE size_t tm_round_up(size_t n, size_t unit) { return (n + unit - 1) & ~(unit - 1); }
TM_INLINE char *tm_align_up(const void *p, size_t unit) {
    return (char *)p + (-(uintptr_t)p & (unit - 1));
}
TM_INLINE char *tm_align_down(const void *p, size_t unit) {
    return (char *)p - ((uintptr_t)p & (unit - 1));
}

#endif
