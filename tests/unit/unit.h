/* unit.h: cmocka with the headers it needs, and ways to see what the library prints. */
#ifndef TM_TESTS_UNIT_H
#define TM_TESTS_UNIT_H

#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Send stderr to memory until capture_end(), which takes this function's result. */
static inline int capture_begin(void) {
    int saved = dup(STDERR_FILENO);
    int file = memfd_create("stderr", 0);
    assert_int_equal(dup2(file, STDERR_FILENO), STDERR_FILENO);
    close(file);
    return saved;
}

/* What was written since capture_begin(). The text lasts until the next call. */
static inline const char *capture_end(int saved) {
    static char text[8192];
    ssize_t length = pread(STDERR_FILENO, text, sizeof text - 1, 0);
    dup2(saved, STDERR_FILENO);
    close(saved);
    text[length > 0 ? length : 0] = '\0';
    return text;
}

static inline void assert_contains(const char *text, const char *part) {
    if (!strstr(text, part))
        fail_msg("expected \"%s\" in \"%s\"", part, text);
}

/* In a child process, misuse(argument) must print message and raise SIGABRT. */
static inline void assert_aborts(void (*misuse)(void *), void *argument, const char *message) {
    int saved = capture_begin();
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        (void)signal(SIGSEGV, SIG_DFL); /* cmocka's handler would run on in the child. */
        misuse(argument);
        _exit(0);
    }
    int status = 0;
    waitpid(child, &status, 0);
    assert_contains(capture_end(saved), message);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
}

#endif
