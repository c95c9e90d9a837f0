/* options.c: store the options of options.def, from the environment or from a call.
 * A bad name or value costs one line on stderr and changes nothing. Nothing here allocates. */
#include "options/options.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "options/parse.h"
#include "options/pattern.h"
#include "os/text.h"

#define PREFIX "TMMALLOC_"

/* Users' text is cut to SHOWN bytes in a message, so that the explanation after it survives. */
enum { SHOWN = 80 };
enum kind { SWITCH, SWITCH_AUTO, SIZE, TIME, NUMBER, SIGNAL, TEXT, PATH };
enum when { ANY_TIME, START_UP };

/* No process can start on less. Whoever writes 0 means no limit, and whoever writes 512 means M. */
enum { LIMIT_LEAST = 64 << 10 };

static const struct {
    bool (*parse)(const char *text, size_t *value);
    const char *accepts;
} kinds[] = {
    [SWITCH] = {tm_parse_switch, "1, on, true, yes, 0, off, false or no"},
    [SWITCH_AUTO] = {tm_parse_switch_auto, "on, off or auto"},
    [SIZE] = {tm_parse_size, "a size such as 4096, 512M or 1.5GiB, or unlimited"},
    [TIME] = {tm_parse_time, "a time such as 250ms or 2s, or unlimited"},
    [NUMBER] = {tm_parse_number, "a whole number, in digits alone"},
    [SIGNAL] = {tm_parse_signal, "URG, USR1, USR2, HUP, QUIT, WINCH, a real-time signal or off"},
    [TEXT] = {tm_parse_text, "text of at most 1023 bytes, without quotes around it"},
    [PATH] = {tm_parse_path, "a file's name (such as ./1 or /dev/stdout) of at most 1023 bytes, "
                             "without quotes around it, or off"},
};

/* Only a TEXT or PATH option has a buffer, and it always starts empty. */
#define BUFFER_SWITCH NULL
#define BUFFER_SWITCH_AUTO NULL
#define BUFFER_SIZE NULL
#define BUFFER_TIME NULL
#define BUFFER_NUMBER NULL
#define BUFFER_SIGNAL NULL
#define BUFFER_TEXT ((char[TM_TEXT_BYTES]){0})
#define BUFFER_PATH BUFFER_TEXT

static const struct {
    const char *name;
    enum kind kind;
    enum when when;
    char *text;
} table[TM_OPTION_COUNT] = {
#define TM_OPTION(name, kind, initial, when, help) {#name, kind, when, BUFFER_##kind},
#include "options/options.def"
#undef TM_OPTION
};

_Atomic size_t tm_option_values[TM_OPTION_COUNT] = {
#define TM_OPTION(name, kind, initial, when, help) (kind) >= TEXT ? 0 : (size_t)(initial),
#include "options/options.def"
#undef TM_OPTION
};

#define BIT(name) (UINT64_C(1) << TM_OPTION_##name)
_Static_assert(TM_OPTION_COUNT <= 64, "a set of options is one word");

/* An option that does nothing unless one of some others is set too. */
static const struct {
    enum tm_option option;
    uint64_t others;
    const char *in_words;
} needs[] = {
    {TM_OPTION_stats_interval, BIT(stats_file), "stats_file"},
    {TM_OPTION_profile_interval, BIT(profile), "profile"},
    {TM_OPTION_watch_after, BIT(watch) | BIT(watch_status), "watch"},
    {TM_OPTION_suppressions, BIT(leaks) | BIT(leak_status) | BIT(watch) | BIT(watch_status),
     "leaks or watch"},
};

const char *tm_option_text(enum tm_option option) {
    return table[option].text ? table[option].text : "";
}

int tm_options_find(const char *name, size_t length) {
    for (int option = 0; option < TM_OPTION_COUNT; option++)
        if (tm_spells(name, length, table[option].name))
            return option;
    return -1;
}

const char *tm_options_check(enum tm_option option, const char *value) {
    size_t parsed;
    enum kind kind = table[option].kind;
    if (!kinds[kind].parse(value, &parsed))
        return kinds[kind].accepts;
    if (option == TM_OPTION_limit && parsed < LIMIT_LEAST)
        return "a size that a program can run in, such as 512M, or unlimited";
    return NULL;
}

/* How the user wrote an option's name, for messages. */
struct label {
    const char *text;
    int length;
};

static struct label label_of(const char *text, size_t length) {
    return (struct label){text, length < SHOWN ? (int)length : SHOWN};
}

static int find_or_warn(const char *name, size_t length, struct label label) {
    int option = tm_options_find(name, length);
    if (option < 0)
        tm_warn("%.*s: no such option; tmmalloc run --help and tmmalloc(7) list them", label.length,
                label.text);
    return option;
}

static void refuse(struct label label, const char *value, const char *accepts) {
    size_t length;
    value = tm_trim_blanks(value, &length);
    tm_warn("%.*s: ignoring \"%.*s\": expected %s", label.length, label.text,
            label_of(value, length).length, value, accepts);
}

static bool store_or_warn(int option, const char *value, struct label label) {
    size_t parsed, length;
    enum kind kind = table[option].kind;
    if (!kinds[kind].parse(value, &parsed)) {
        refuse(label, value, kinds[kind].accepts);
        return false;
    }
    if (table[option].text) {
        memmove(table[option].text, tm_trim_blanks(value, &length), parsed);
        table[option].text[parsed] = '\0';
    }
    atomic_store_explicit(&tm_option_values[option], parsed, memory_order_relaxed);
    return true;
}

/* entry is "TMMALLOC_NAME=value". A blank value counts as unset, as an empty one does in the shell.
 */
static void read_variable(const char *entry) {
    size_t length = strcspn(entry, "="), value_length;
    const char *value = entry[length] ? entry + length + 1 : "";
    tm_trim_blanks(value, &value_length);
    if (!value_length)
        return;
    struct label label = label_of(entry, length);
    int option = find_or_warn(entry + strlen(PREFIX), length - strlen(PREFIX), label);
    const char *accepts = option < 0 ? NULL : tm_options_check((enum tm_option)option, value);
    if (accepts)
        refuse(label, value, accepts);
    else if (option >= 0)
        store_or_warn(option, value, label);
}

static bool names_program(const char *entry) {
    return tm_options_find(entry + strlen(PREFIX), strcspn(entry, "=") - strlen(PREFIX)) ==
           TM_OPTION_program;
}

/* Either the variable that names the program, or all the others. */
static void read_variables(bool of_program) {
    for (char **entry = environ; *entry; entry++)
        if (strncmp(*entry, PREFIX, strlen(PREFIX)) == 0 && names_program(*entry) == of_program)
            read_variable(*entry);
}

static const char *base_name(const char *path) {
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

/* By the name that it was called by, or that of its file: python3 may be a link to python3.11. */
static bool is_program_meant(void) {
    if (!tm_option(program))
        return true;
    const char *names = base_name(tm_option_text(TM_OPTION_program));
    char file[TM_TEXT_BYTES] = "";
    int saved = errno;
    (void)!readlink("/proc/self/exe", file, sizeof file - 1);
    errno = saved;
    return tm_names_match(names, base_name(file)) ||
           tm_names_match(names,
                          program_invocation_short_name ? program_invocation_short_name : "");
}

static void warn_of_idle_options(void) {
    uint64_t set = 0;
    for (int option = 0; option < TM_OPTION_COUNT; option++) {
        size_t value = atomic_load_explicit(&tm_option_values[option], memory_order_relaxed);
        set |= (uint64_t)(value && value != TM_NEVER) << option;
    }
    for (size_t i = 0; i < sizeof needs / sizeof *needs; i++)
        if (set >> needs[i].option & 1 && !(set & needs[i].others))
            tm_warn("%s does nothing without %s", table[needs[i].option].name, needs[i].in_words);
}

bool tm_options_read_environment(void) {
    if (!environ)
        return false;
    /* The test that secure_getenv() makes. It cannot list variables, and we must, to catch typos.
     */
    if (getauxval(AT_SECURE))
        return true;
    read_variables(true);
    if (is_program_meant()) {
        read_variables(false);
        warn_of_idle_options();
    } else { /* so it is set in those programs alone that it names */
        atomic_store_explicit(&tm_option_values[TM_OPTION_program], 0, memory_order_relaxed);
    }
    return true;
}

int tm_options_set(const char *name, const char *value) {
    if (!name || !value) {
        tm_warn("tm_option_set: the %s is NULL", name ? "value" : "name");
        return -1;
    }
    struct label label = label_of(name, strlen(name));
    int option = find_or_warn(name, strlen(name), label);
    if (option < 0)
        return -1;
    if (table[option].when == START_UP) {
        tm_warn("%s: this option is only read at start-up, from the environment", name);
        return -1;
    }
    return store_or_warn(option, value, label) ? option : -1;
}
