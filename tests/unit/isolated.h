/* isolated.h: cases that need a process heap nobody has used, or that may end their process.
 * Each runs in a child of its own, where cmocka's assertions work in every thread. */
#ifndef TM_TESTS_ISOLATED_H
#define TM_TESTS_ISOLATED_H

#include "unit.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#if defined(__SANITIZE_THREAD__)
#define UNDER_TSAN 1
#elif defined(__has_feature)
#define UNDER_TSAN __has_feature(thread_sanitizer)
#else
#define UNDER_TSAN 0
#endif

#ifdef TM_ASAN
#define UNDER_ASAN 1
#else
#define UNDER_ASAN 0
#endif

#ifndef ON_GUEST_PLATFORM
#define ON_GUEST_PLATFORM 0
#endif

/* A count of repetitions, cut down under a sanitizer or for test_platforms.py. */
#define SCALED(count)                                                                              \
    (UNDER_TSAN || ON_GUEST_PLATFORM ? (count) / 16 : UNDER_ASAN ? (count) / 8 : (count))

/* An entry of cmocka's table, for a function without arguments. */
#define ISOLATED(function)                                                                         \
    { .name = #function, .test_func = run_isolated, .initial_state = (void *)(function) }

enum { SKIPPED_STATUS = 77, HANG_SECONDS = 400 };

/* The wait status of a child that ran body. */
static inline int status_of_child(void (*body)(void)) {
    fflush(NULL);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        setenv("CMOCKA_TEST_ABORT", "1", 1);
        static const int caught_by_cmocka[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGSYS};
        for (size_t i = 0; i < COUNT_OF(caught_by_cmocka); i++)
            (void)signal(caught_by_cmocka[i], SIG_DFL);
        alarm(HANG_SECONDS);
        body();
        fflush(NULL);
        _exit(0);
    }
    int status = -1;
    waitpid(child, &status, 0);
    return status;
}

static inline void run_isolated(void **state) {
    int status = status_of_child((void (*)(void)) * state);
    if (WIFSIGNALED(status))
        fail_msg("the case ended with signal %d", WTERMSIG(status));
    if (WEXITSTATUS(status) == SKIPPED_STATUS)
        skip();
    assert_int_equal(WEXITSTATUS(status), 0);
}

/* Inside an isolated case. */
static inline void skip_if(int condition, const char *reason) {
    if (!condition)
        return;
    fprintf(stderr, "skipped: %s\n", reason);
    _exit(SKIPPED_STATUS);
}

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, body, argument), 0);
    return thread;
}

static inline void *join_thread(pthread_t thread) {
    void *result = NULL;
    assert_int_equal(pthread_join(thread, &result), 0);
    return result;
}

#endif
