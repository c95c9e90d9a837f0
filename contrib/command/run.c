/* run.c: `tmmalloc run`. Turns flags into TMMALLOC_* variables, sets LD_PRELOAD and becomes the
 * program, so the process id, signals and the exit status are the program's own. */
#include <ctype.h>
#include <errno.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>

#include "command.h"
#include "options/options.h"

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
         "A SIZE is like 512M or 1.5GiB, and a TIME like 250ms or 2s; either may be never.\n");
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

/* word is "--NAME=VALUE", or "--NAME" for a switch. */
static void apply_flag(const char *word) {
    int length = (int)strcspn(word, "=");
    int option = strncmp(word, "--", 2) == 0 ? tm_options_find(word + 2, (size_t)length - 2) : -1;
    if (option < 0)
        fail(EXIT_USAGE, "%.*s: no such option; see tmmalloc run --help", length, word);
    if (!word[length] && !is_switch(&flags[option]))
        fail(EXIT_USAGE, "%s needs a value: %s=%s", word, word, flags[option].kind);

    const char *value = word[length] ? word + length + 1 : "1";
    const char *accepts = tm_options_check((enum tm_option)option, value);
    if (accepts)
        fail(EXIT_USAGE, "%.*s: expected %s, not \"%s\"", length, word, accepts, value);

    char *variable = format("TMMALLOC_%s", flags[option].name);
    for (char *c = variable; *c; c++)
        *c = (char)toupper((unsigned char)*c);
    set_variable(variable, value);
}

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
        apply_flag(word);
    }
    if (!*arguments)
        fail(EXIT_USAGE, "no program to run; usage: " USAGE);

    const char *library = locate_library();
    warn_unless_preloadable(arguments[0], library);
    preload(library);
    execute(arguments);
}
