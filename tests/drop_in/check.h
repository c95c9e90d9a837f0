/* check.h: an assertion for test programs, from C and C++. It allocates nothing. */
#ifndef TM_TESTS_CHECK_H
#define TM_TESTS_CHECK_H

#include <stdio.h>
#include <unistd.h>

#define CHECK(condition)                                                                           \
    ((condition)                                                                                   \
         ? (void)0                                                                                 \
         : (fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition), _exit(1)))

#define CHECK_AT_MOST(value, bound) check_at_most(value, bound, #value, __LINE__)

static inline void check_at_most(size_t value, size_t bound, const char *what, int line) {
    if (value > bound) {
        fprintf(stderr, "line %d: %s is %zu, over %zu\n", line, what, value, bound);
        _exit(1);
    }
}

#endif
