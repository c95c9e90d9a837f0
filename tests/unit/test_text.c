/* test_text.c: the messages of os/text.h. */
#include <errno.h>
#include <limits.h>

#include "os/text.h"
#include "unit.h"

static void formats_every_conversion(void **state) {
    (void)state;
    int saved = capture_begin();
    tm_warn("%s %.*s %d %d %d %zu %p 100%%", "a", 2, "bcd", 0, -7, INT_MIN, (size_t)4000000000U,
            (void *)0xbeef0);
    assert_string_equal(capture_end(saved),
                        "tmmalloc: a bc 0 -7 -2147483648 4000000000 0xbeef0 100%\n");
}

static void stops_at_an_unknown_conversion(void **state) {
    (void)state;
    int saved = capture_begin();
    tm_warn("%d %f %s", 1, 2.0, "three");
    assert_string_equal(capture_end(saved), "tmmalloc: 1 %f %s\n");
}

static void hides_control_characters(void **state) {
    (void)state;
    int saved = capture_begin();
    tm_warn("%s", "a\nb\033[2J\177é");
    assert_string_equal(capture_end(saved), "tmmalloc: a?b?[2J?é\n");
}

static void cuts_a_long_message(void **state) {
    (void)state;
    char long_text[4000] = {0};
    memset(long_text, 'x', sizeof long_text - 1);
    int saved = capture_begin();
    tm_warn("%s%zu", long_text, SIZE_MAX);
    const char *line = capture_end(saved);
    assert_in_range(strlen(line), 256, sizeof long_text / 2);
    assert_string_equal(line + strlen(line) - 2, "x\n");
}

static void keeps_errno_when_stderr_is_closed(void **state) {
    (void)state;
    int saved = capture_begin();
    close(STDERR_FILENO);
    errno = EDOM;
    tm_warn("lost");
    int after = errno;
    capture_end(saved);
    assert_int_equal(after, EDOM);
}

static void die(void *address) { tm_fatal("fault at %p", address); }

static void fatal_aborts(void **state) {
    (void)state;
    assert_aborts(die, (void *)0x10, "tmmalloc: fault at 0x10\n");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(formats_every_conversion),
        cmocka_unit_test(stops_at_an_unknown_conversion),
        cmocka_unit_test(hides_control_characters),
        cmocka_unit_test(cuts_a_long_message),
        cmocka_unit_test(keeps_errno_when_stderr_is_closed),
        cmocka_unit_test(fatal_aborts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
