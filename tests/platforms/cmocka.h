/* cmocka.h: as much of cmocka's interface as the unit tests use, for the platforms that Debian has
 * no cmocka for (musl), or only after a foreign architecture is added to the whole system.
 *
 * A failed assertion ends its case, or the process if it is in another thread or in a child. The
 * cases named in TM_LEFT_OUT, with spaces between, are skipped. */
#ifndef TM_TESTS_CMOCKA_H
#define TM_TESTS_CMOCKA_H

#include <pthread.h>
#include <setjmp.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum cmocka_outcome { CMOCKA_PASSED, CMOCKA_FAILED, CMOCKA_SKIPPED };

static struct {
    jmp_buf end;
    pid_t process;
    pthread_t thread;
} cmocka_case;

static inline _Noreturn void cmocka_end_case(enum cmocka_outcome outcome) {
    fflush(stdout);
    if (getpid() != cmocka_case.process || !pthread_equal(pthread_self(), cmocka_case.thread))
        abort();
    longjmp(cmocka_case.end, (int)outcome);
}

#define skip() cmocka_end_case(CMOCKA_SKIPPED)
#define print_message(...) ((void)printf(__VA_ARGS__))
#define fail_msg(...)                                                                              \
    (printf("%s:%d: ", __FILE__, __LINE__), printf(__VA_ARGS__), puts(""),                         \
     cmocka_end_case(CMOCKA_FAILED))
#define fail() fail_msg("failed")

#define assert_true(condition) ((condition) ? (void)0 : fail_msg("%s", #condition))
#define assert_false(condition) assert_true(!(condition))
#define assert_null(pointer) assert_false(pointer)
#define assert_non_null(pointer) assert_true(pointer)
#define assert_ptr_equal(a, b) assert_true((uintptr_t)(a) == (uintptr_t)(b))
#define assert_ptr_not_equal(a, b) assert_true((uintptr_t)(a) != (uintptr_t)(b))
#define assert_int_not_equal(a, b) assert_true((uintmax_t)(a) != (uintmax_t)(b))
#define assert_string_equal(a, b) assert_true(strcmp(a, b) == 0)
#define assert_memory_equal(a, b, size) assert_true(memcmp(a, b, size) == 0)
#define assert_in_range(value, low, high)                                                          \
    cmocka_check_range((uintmax_t)(value), (uintmax_t)(low), (uintmax_t)(high), __FILE__, __LINE__)
#define assert_int_equal(a, b)                                                                     \
    cmocka_check_equal((uintmax_t)(a), (uintmax_t)(b), __FILE__, __LINE__)

static inline void cmocka_check_range(uintmax_t value, uintmax_t low, uintmax_t high,
                                      const char *file, int line) {
    if (value < low || value > high)
        fail_msg("%s:%d: %ju is not from %ju to %ju", file, line, value, low, high);
}

static inline void cmocka_check_equal(uintmax_t a, uintmax_t b, const char *file, int line) {
    cmocka_check_range(a, b, b, file, line);
}

struct CMUnitTest {
    const char *name;
    void (*test_func)(void **state);
    int (*setup_func)(void **state), (*teardown_func)(void **state);
    void *initial_state;
};

#define cmocka_unit_test(test) cmocka_unit_test_setup_teardown(test, NULL, NULL)
#define cmocka_unit_test_setup(test, setup) cmocka_unit_test_setup_teardown(test, setup, NULL)
#define cmocka_unit_test_teardown(test, end) cmocka_unit_test_setup_teardown(test, NULL, end)
#define cmocka_unit_test_setup_teardown(test, setup, teardown)                                     \
    { #test, test, setup, teardown, NULL }
#define cmocka_run_group_tests(tests, setup, teardown)                                             \
    cmocka_run_group(tests, sizeof(tests) / sizeof *(tests), setup, teardown)

static inline bool cmocka_leaves_out(const char *name) {
    for (const char *at = getenv("TM_LEFT_OUT"); at && *at; at += strspn(at, " ")) {
        size_t length = strcspn(at, " ");
        if (length == strlen(name) && memcmp(at, name, length) == 0)
            return true;
        at += length;
    }
    return false;
}

static inline enum cmocka_outcome cmocka_run_case(const struct CMUnitTest *test, void **state) {
    if (cmocka_leaves_out(test->name))
        return CMOCKA_SKIPPED;
    switch (setjmp(cmocka_case.end)) {
    case CMOCKA_FAILED:
        return CMOCKA_FAILED;
    case CMOCKA_SKIPPED:
        return CMOCKA_SKIPPED;
    default:
        cmocka_case.process = getpid();
        cmocka_case.thread = pthread_self();
        assert_true(!test->setup_func || test->setup_func(state) == 0);
        test->test_func(state);
        assert_true(!test->teardown_func || test->teardown_func(state) == 0);
        return CMOCKA_PASSED;
    }
}

/* Reports in TAP, and returns how many cases failed. */
static inline int cmocka_run_group(const struct CMUnitTest *tests, size_t count,
                                   int (*setup)(void **), int (*teardown)(void **)) {
    void *state = NULL;
    int failures = 0;
    assert_true(!setup || setup(&state) == 0);
    for (size_t i = 0; i < count; i++) {
        void *own_state = state ? state : tests[i].initial_state;
        enum cmocka_outcome outcome = cmocka_run_case(&tests[i], &own_state);
        printf("%sok %zu - %s%s\n", outcome == CMOCKA_FAILED ? "not " : "", i + 1, tests[i].name,
               outcome == CMOCKA_SKIPPED ? " # SKIP" : "");
        fflush(stdout);
        failures += outcome == CMOCKA_FAILED;
    }
    assert_true(!teardown || teardown(&state) == 0);
    return failures;
}

#endif
