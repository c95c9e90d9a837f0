/* test_settings.c: options set through the public call, and the threads that they start. */
#include "heap_tools.h"

#include "options/options.h"
#include "options/parse.h"

static void the_longest_text_is_1023_bytes(void) {
    char text[1025] = "";
    memset(text, 'x', 1024);
    assert_non_null(tm_options_check(TM_OPTION_profile, text));
    assert_null(tm_options_check(TM_OPTION_profile, text + 1));
}

static void bad_options_are_refused_through_the_public_call(void) {
    int saved = capture_begin();
    assert_true(tm_option_set("leaks", "on") == -1 && errno == EINVAL);
    assert_contains(capture_end(saved), "only read at start-up");
    assert_false(tm_option(leaks));
}

static sem_t done;
static sigset_t blocked;

static void *note_blocked_signals(void *unused) {
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    sem_post(&done);
    return unused;
}

static void the_librarys_threads_take_none_of_the_programs_signals(void) {
    sem_init(&done, 0, 0);
    assert_int_equal(tm_os_spawn(note_blocked_signals, NULL), 0);
    wait_for(&done);
    assert_true(sigismember(&blocked, SIGTERM) && sigismember(&blocked, SIGCHLD));
    note_blocked_signals(NULL);
    assert_false(sigismember(&blocked, SIGTERM));
}

static void a_background_thread_that_cannot_start_is_reported(void) {
    skip_if(UNDER_TSAN || UNDER_ASAN, "a sanitizer needs address space");
    ordinary_calls(1);
    struct rlimit usual;
    getrlimit(RLIMIT_AS, &usual);
    int saved = capture_begin();
    setrlimit(RLIMIT_AS, &(struct rlimit){MIB, usual.rlim_max});
    bool limited = !tm_os_map(MIB, 1, 0, TM_PAGES_SMALL);
    int result = tm_option_set("background", "on");
    setrlimit(RLIMIT_AS, &usual);
    const char *errors = capture_end(saved);
    skip_if(!limited, "RLIMIT_AS has no effect here");
    assert_int_equal(result, -1);
    assert_contains(errors, "cannot start the background thread");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(the_longest_text_is_1023_bytes),
        ISOLATED(bad_options_are_refused_through_the_public_call),
        ISOLATED(the_librarys_threads_take_none_of_the_programs_signals),
        ISOLATED(a_background_thread_that_cannot_start_is_reported),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
