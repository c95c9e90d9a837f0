/* run.c: `tmmalloc run`. Turns flags into TMMALLOC_* variables, sets LD_PRELOAD and becomes the
 * program, so the process id, signals and the exit status are the program's own. */
#include <ctype.h>
#include <errno.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "command.h"
#include "inspect/witness.h"
#include "options/options.h"
#include "options/parse.h"

#define USAGE "tmmalloc run [--OPTION[=VALUE]]... [--] PROGRAM [ARGS...]"

static const struct flag {
    const char *name, *kind, *help;
} flags[TM_OPTION_COUNT] = {
#define TM_OPTION(name, kind, initial, when, help) {#name, #kind, help},
#include "options/options.def"
#undef TM_OPTION
};

static bool is_switch(const struct flag *flag) { return strstr(flag->kind, "SWITCH") != NULL; }

static const char *values_of(const struct flag *flag) {
    if (!is_switch(flag))
        return format("=%s", flag->kind);
    return strstr(flag->kind, "AUTO") ? "[=on|off|auto]" : "[=on|off]";
}

static void print_help(void) {
    puts("Usage: " USAGE "\n\n"
         "Run PROGRAM, and the programs it starts, with tmmalloc as their allocator.\n"
         "Each option sets a variable: --purge-delay=2s is TMMALLOC_PURGE_DELAY=2s.\n"
         "A SIZE is like 512M or 1.5GiB, and a TIME like 250ms or 2s; either may be unlimited.\n");
    for (const struct flag *flag = flags; flag < flags + TM_OPTION_COUNT; flag++) {
        fputs("  --", stdout);
        for (const char *c = flag->name; *c; c++)
            putchar(*c == '_' ? '-' : *c);
        printf("%s\n        %s\n", values_of(flag), flag->help);
    }
}

static void set_variable(const char *name, const char *value) {
    if (setenv(name, value, 1) != 0)
        fail(EXIT_OWN_FAILURE, "cannot set %s: %s", name, strerror(errno));
}

static void prepend_to_variable(const char *name, const char *entry) {
    const char *old = getenv(name);
    set_variable(name, old && *old ? format("%s:%s", entry, old) : entry);
}

const char *value_of(const char *variable) {
    const char *value = getenv(variable);
    return value ? value : "";
}

bool is_on(const char *variable) {
    size_t length;
    return !tm_parse_path(value_of(variable), &length) || length;
}

/* The shell leaves ~ alone after an equals sign. A wrapper script may change the directory, which
 * stats_file and profile follow. */
static const char *complete_path(int option, const char *value) {
    size_t length;
    if (!tm_parse_path(value, &length) || !length)
        return value;
    value = tm_trim_blanks(value, &length);
    if (strncmp(value, "~/", 2) == 0 && *value_of("HOME"))
        return format("%s%s", value_of("HOME"), value + 1);
    bool stays = option == TM_OPTION_log_file || option == TM_OPTION_suppressions;
    const char *here = stays && *value != '/' ? getcwd(NULL, 0) : NULL;
    return here ? format("%s/%s", here, value) : value;
}

/* With its name forgotten, "--profile ./server -v" must not write over the server. */
static bool may_be_value(int option, char **rest) {
    if (!rest[0] || !rest[1] || strncmp(rest[0], "--", 2) == 0)
        return false;
    const char *file = strcmp(flags[option].kind, "PATH") == 0 ? find_in_path(rest[0]) : NULL;
    return !file || access(file, X_OK) != 0;
}

/* word is "--NAME=VALUE", "--NAME" for a switch, or "--NAME" with the value first in rest. Returns
 * the arguments that are left. */
static char **apply_flag(const char *word, char **rest) {
    int length = (int)strcspn(word, "=");
    int option = strncmp(word, "--", 2) == 0 ? tm_options_find(word + 2, (size_t)length - 2) : -1;
    if (option < 0)
        fail(EXIT_USAGE, "%.*s: no such option; see tmmalloc run --help", length, word);
    const char *value = word[length] ? word + length + 1 : "1";
    if (!word[length] && !is_switch(&flags[option])) {
        if (!may_be_value(option, rest))
            fail(EXIT_USAGE, "%s needs a value, and then a program: %s=%s", word, word,
                 flags[option].kind);
        value = *rest++;
    }
    if (strcmp(flags[option].kind, "PATH") == 0)
        value = complete_path(option, value);
    const char *accepts = tm_options_check((enum tm_option)option, value);
    if (accepts)
        fail(EXIT_USAGE, "%.*s: expected %s, not \"%s\"", length, word, accepts, value);

    char *variable = format("TMMALLOC_%s", flags[option].name);
    for (char *c = variable; *c; c++)
        *c = (char)toupper((unsigned char)*c);
    set_variable(variable, value);
    return rest;
}

static bool is_any_on(const char *const *names) {
    while (*names && !is_on(format("TMMALLOC_%s", *names)))
        names++;
    return *names != NULL;
}

/* Without these a run that ends well would pass for more than it is. */
static const char *const promises[] = {"LEAK_STATUS", "WATCH_STATUS", "RESERVE", "HEADROOM", NULL};
static const char *const reports[] = {"LEAK_STATUS", "WATCH_STATUS", "LEAKS",      "WATCH", "TOP",
                                      "PROFILE",     "STATS",        "STATS_FILE", NULL};

/* The dynamic linker splits LD_PRELOAD at spaces and colons, and has no way to quote them.
 * LD_LIBRARY_PATH can at least hold a space. */
static void preload(const char *library) {
    if (strchr(library, ':'))
        fail(EXIT_OWN_FAILURE, "cannot preload %s: its path contains a colon", library);
    if (strchr(library, ' ')) {
        prepend_to_variable("LD_LIBRARY_PATH", dirname(format("%s", library)));
        library = LIBRARY_NAME;
    }
    prepend_to_variable("LD_PRELOAD", library);
}

void run(char **arguments) {
    while (*arguments && **arguments == '-') {
        const char *word = *arguments++;
        if (strcmp(word, "--") == 0)
            break;
        if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0) {
            print_help();
            exit(EXIT_SUCCESS);
        }
        arguments = apply_flag(word, arguments);
    }
    if (!*arguments)
        fail(EXIT_USAGE, "no program to run; usage: " USAGE);

    const char *library = locate_library();
    bool preloadable = check_preloadable(arguments[0], library) || is_on("TMMALLOC_PROGRAM");
    if (!preloadable && is_any_on(promises))
        fail(EXIT_OWN_FAILURE,
             "not running %s, since the options would have no effect. If it only "
             "starts the program that you mean, name that with --program",
             arguments[0]);
    insist_on_memory();
    preload(library);
    bool may_be_missed = is_any_on(reports) || is_on("TMMALLOC_PROGRAM");
    const char *witness = may_be_missed ? start_witness(arguments[0]) : "";
    set_variable(TM_RUN_VARIABLE, format("%d %s", getpid(), witness));
    execute(arguments);
}
