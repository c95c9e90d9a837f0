/* test_options.c: the parsers, and the two ways to set an option. */
#include <signal.h>
#include <stdio.h>

#include "options/options.h"
#include "options/parse.h"
#include "options/pattern.h"
#include "unit.h"

typedef bool parser(const char *text, size_t *value);

static void reads_what_people_type(void **state) {
    (void)state;
    static const struct {
        parser *parse;
        const char *text;
        size_t value;
    } cases[] = {
        {tm_parse_switch, "1", 1},
        {tm_parse_switch, "on", 1},
        {tm_parse_switch, "TRUE", 1},
        {tm_parse_switch, " Yes\n", 1},
        {tm_parse_switch, "0", 0},
        {tm_parse_switch, "Off", 0},
        {tm_parse_switch, "false", 0},
        {tm_parse_switch, "no", 0},
        {tm_parse_switch_auto, "Auto", TM_AUTO},
        {tm_parse_switch_auto, "on", 1},
        {tm_parse_switch_auto, "0", 0},
        {tm_parse_size, "0", 0},
        {tm_parse_size, "010", 10},
        {tm_parse_size, "4096B", 4096},
        {tm_parse_size, "512M", 512 << 20},
        {tm_parse_size, "1g", 1 << 30},
        {tm_parse_size, "2GiB", 2U << 30},
        {tm_parse_size, "1.5G", 3 << 29},
        {tm_parse_size, " 64 MB ", 64 << 20},
        {tm_parse_size, "256Mi", 256 << 20},
        {tm_parse_size, ".5k", 512},
        {tm_parse_size, "0.001T", 1099511627},
        {tm_parse_size, "0.99999999999999999999999999K", 1023},
        {tm_parse_size, "None", TM_NEVER},
        {tm_parse_time, "250", 250},
        {tm_parse_time, "250ms", 250},
        {tm_parse_time, "2s", 2000},
        {tm_parse_time, "0.1 s", 100},
        {tm_parse_time, "1.5min", 90000},
        {tm_parse_time, "1h", 3600000},
        {tm_parse_time, "never", TM_NEVER},
        {tm_parse_time, "Unlimited\r", TM_NEVER},
        {tm_parse_number, "42", 42},
        {tm_parse_signal, "usr2", SIGUSR2},
        {tm_parse_signal, "SIGHUP", SIGHUP},
        {tm_parse_signal, "40", 40},
        {tm_parse_signal, "off", 0},
        {tm_parse_text, " audio*\r", 6},
        {tm_parse_path, "./off", 5},
        {tm_parse_path, "Off\r", 0},
        {tm_parse_path, "0", 0},
        {tm_parse_path, "none", 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        size_t value = 12345;
        if (!cases[i].parse(cases[i].text, &value) || value != cases[i].value)
            fail_msg("\"%s\" read as %zu", cases[i].text, value);
    }
}

static void assert_refused(parser *parse, const char *text) {
    size_t value = 12345;
    if (parse(text, &value) || value != 12345)
        fail_msg("\"%s\" read as %zu", text, value);
}

static void refuses_nonsense(void **state) {
    (void)state;
    static const char *const nonsense[] = {
        "",     " ",   ".",   "M",    "-1",      "+1",   "1.5",    "1,5G",      "1.2.3M",   "1e9",
        "0x10", "1 2", "1MM", "1M B", "12 cats", "on 1", "nevers", "16777216T", "1G extra", "1.000",
    };
    for (size_t i = 0; i < COUNT_OF(nonsense); i++) {
        assert_refused(tm_parse_switch, nonsense[i]);
        assert_refused(tm_parse_size, nonsense[i]);
        assert_refused(tm_parse_time, nonsense[i]);
        assert_refused(tm_parse_number, nonsense[i]);
    }
    assert_refused(tm_parse_switch, "2");
    assert_refused(tm_parse_switch, "auto");
    assert_refused(tm_parse_size, "2s");
    assert_refused(tm_parse_time, "2G");
    assert_refused(tm_parse_number, "2k");
    assert_refused(tm_parse_number, "never");
    assert_refused(tm_parse_signal, "KILL");
    assert_refused(tm_parse_signal, "11");
    assert_refused(tm_parse_text, "'audio*'");
    assert_refused(tm_parse_path, "-");
    assert_refused(tm_parse_path, "on");
    assert_refused(tm_parse_path, "\"heap.prof\"\r");
}

static void names_match_as_in_the_shell(void **state) {
    (void)state;
    static const char *const matching[][2] = {
        {"audio", "audio"}, {"audio*", "audio"}, {"*io*-?", "audio io-1"}, {"ui, a*o", "audio"},
        {"w[0-3x]", "w2"},  {"w[!0-3]", "w7"},   {"[main]", "[main]"},     {"w[", "w["},
    };
    static const char *const others[][2] = {
        {"audio", "audio1"}, {"udio", "audio"}, {"a?", "a"},
        {"w[0-3]", "w4"},    {"a,b", "a,b"},    {"", "a"},
    };
    for (size_t i = 0; i < COUNT_OF(matching); i++)
        assert_true(tm_names_match(matching[i][0], matching[i][1]));
    for (size_t i = 0; i < COUNT_OF(others); i++)
        assert_false(tm_names_match(others[i][0], others[i][1]));
}

static void overflows_exactly_at_size_max(void **state) {
    (void)state;
    char text[64];
    size_t value;
    int length = snprintf(text, sizeof text, "%zu", SIZE_MAX);
    assert_true(tm_parse_number(text, &value) && value == SIZE_MAX);
    text[length - 1]++;
    assert_refused(tm_parse_number, text);
    (void)snprintf(text, sizeof text, "%zu0", SIZE_MAX);
    assert_refused(tm_parse_number, text);
    (void)snprintf(text, sizeof text, "%zu.5s", SIZE_MAX / 1000 - 1);
    assert_true(tm_parse_time(text, &value) && value == SIZE_MAX / 1000 * 1000 - 500);
    (void)snprintf(text, sizeof text, "%zu.999s", SIZE_MAX / 1000);
    assert_refused(tm_parse_time, text);
}

static void sets_by_name(void **state) {
    (void)state;
    assert_int_equal(tm_options_set("purge_delay", "2s"), TM_OPTION_purge_delay);
    assert_int_equal(tm_option(purge_delay), 2000);
    assert_int_equal(tm_options_set("Purge-Delay", "3s"), TM_OPTION_purge_delay);
    assert_int_equal(tm_option(purge_delay), 3000);
}

static void a_refused_call_says_why_and_changes_nothing(void **state) {
    (void)state;
    static const char *const cases[][3] = {
        {"purge_delay", "soon", "purge_delay: ignoring \"soon\": expected a time such as"},
        {"purge", "1", "purge: no such option"},
        {NULL, "1", "the name is NULL"},
        {"purge_delay", NULL, "the value is NULL"},
    };
    size_t before = tm_option(purge_delay);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int saved = capture_begin();
        int result = tm_options_set(cases[i][0], cases[i][1]);
        assert_contains(capture_end(saved), cases[i][2]);
        assert_int_equal(result, -1);
        assert_int_equal(tm_option(purge_delay), before);
    }
}

static bool read_from(const char **variables) {
    char **real = environ;
    environ = (char **)variables;
    bool result = tm_options_read_environment();
    environ = real;
    return result;
}

static void reads_the_environment_past_bad_variables(void **state) {
    (void)state;
    const char *variables[] = {"TMMALLOC_LIMIT=lots", "TMMALLOC_STATS=",          "TMMALLOC_",
                               "TMMALLOCX=1",         "TMMALLOC_THREAD_CACHE=1M", NULL};
    int saved = capture_begin();
    bool result = read_from(variables);
    assert_string_equal(capture_end(saved), "tmmalloc: TMMALLOC_LIMIT: ignoring \"lots\": expected "
                                            "a size such as 4096, 512M or 1.5GiB, or unlimited\n");
    assert_true(result);
    assert_int_equal(tm_option(thread_cache), 1 << 20);
    assert_int_equal(tm_option(limit), TM_NEVER);
}

static void names_an_unknown_variable(void **state) {
    (void)state;
    int saved = capture_begin();
    read_from((const char *[]){"TMMALLOC_STAT=1", NULL});
    assert_contains(capture_end(saved), "tmmalloc: TMMALLOC_STAT: no such option");
}

static void a_limit_that_nothing_can_run_in_is_refused(void **state) {
    (void)state;
    int saved = capture_begin();
    read_from((const char *[]){"TMMALLOC_LIMIT=0\r", "TMMALLOC_STATS=\r", NULL});
    assert_string_equal(capture_end(saved),
                        "tmmalloc: TMMALLOC_LIMIT: ignoring \"0\": expected a size that a program "
                        "can run in, such as 512M, or unlimited\n");
    assert_int_equal(tm_option(limit), TM_NEVER);
}

static void an_interval_needs_its_file(void **state) {
    (void)state;
    int saved = capture_begin();
    read_from((const char *[]){"TMMALLOC_PROFILE_INTERVAL=1s", "TMMALLOC_PROFILE=off", NULL});
    read_from((const char *[]){"TMMALLOC_PROFILE=heap.prof\r", NULL});
    assert_string_equal(capture_end(saved),
                        "tmmalloc: profile_interval does nothing without profile\n");
    assert_string_equal(tm_option_text(TM_OPTION_profile), "heap.prof");
}

static void only_the_program_that_is_meant_reads_the_options(void **state) {
    (void)state;
    read_from((const char *[]){"TMMALLOC_QUARANTINE=5", "TMMALLOC_PROGRAM=server", NULL});
    assert_int_equal(tm_option(quarantine), 32 << 20);
    read_from((const char *[]){"TMMALLOC_QUARANTINE=5", "TMMALLOC_PROGRAM=./test_opt*", NULL});
    assert_int_equal(tm_option(quarantine), 5);
}

static void waits_for_the_environment(void **state) {
    (void)state;
    assert_false(read_from(NULL));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reads_what_people_type),
        cmocka_unit_test(refuses_nonsense),
        cmocka_unit_test(overflows_exactly_at_size_max),
        cmocka_unit_test(sets_by_name),
        cmocka_unit_test(a_refused_call_says_why_and_changes_nothing),
        cmocka_unit_test(reads_the_environment_past_bad_variables),
        cmocka_unit_test(names_an_unknown_variable),
        cmocka_unit_test(names_match_as_in_the_shell),
        cmocka_unit_test(a_limit_that_nothing_can_run_in_is_refused),
        cmocka_unit_test(an_interval_needs_its_file),
        cmocka_unit_test(only_the_program_that_is_meant_reads_the_options),
        cmocka_unit_test(waits_for_the_environment),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
