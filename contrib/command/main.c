/* main.c: the tmmalloc command. Chooses a subcommand: `run` is in C, the others in Python. */
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "command.h"

static const struct {
    const char *name, *help;
} tools[] = {
    {"compare", "time a program on tmmalloc and on the other allocators installed"},
    {"report", "turn statistics files and heap profiles into one HTML page"},
};
enum { TOOL_COUNT = sizeof tools / sizeof tools[0] };

char *format(const char *pattern, ...) {
    char *text;
    va_list arguments;
    va_start(arguments, pattern);
    int length = vasprintf(&text, pattern, arguments);
    va_end(arguments);
    if (length < 0)
        fail(EXIT_OWN_FAILURE, "out of memory");
    return text;
}

void execute(char **argv) {
    execvp(argv[0], argv);
    dismiss_witness();
    fail(errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN, "cannot run %s: %s", argv[0],
         strerror(errno));
}

static void print_usage(FILE *out) {
    fputs("Usage: tmmalloc COMMAND [ARGS...]\n"
          "       tmmalloc --help | --version\n\n"
          "Commands:\n"
          "  run       run a program with tmmalloc as its allocator\n",
          out);
    for (int i = 0; i < TOOL_COUNT; i++)
        fprintf(out, "  %-9s %s\n", tools[i].name, tools[i].help);
    fputs("\n`tmmalloc COMMAND --help` lists a command's options.\n", out);
}

/* "tmmalloc compare ARGS" becomes "python3 .../__main__.py compare ARGS". */
static _Noreturn void run_tool(int argc, char **argv) {
    char **words = calloc((size_t)argc + 3, sizeof *words);
    if (!words || setenv("TM_LIBRARY", locate_library(), 1) != 0)
        fail(EXIT_OWN_FAILURE, "out of memory");
    words[0] = format("python3");
    words[1] = format("-B");
    words[2] = locate_tools();
    memcpy(words + 3, argv + 1, (size_t)argc * sizeof *words);
    execute(words);
}

int main(int argc, char **argv) {
    if (argc < 2) {
        print_usage(stderr);
        return EXIT_USAGE;
    }
    const char *name = argv[1];
    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0 || strcmp(name, "help") == 0) {
        print_usage(stdout);
        return EXIT_SUCCESS;
    }
    if (strcmp(name, "--version") == 0) {
        puts("tmmalloc " TM_VERSION);
        return EXIT_SUCCESS;
    }
    if (strcmp(name, "run") == 0)
        run(argv + 2);
    for (int i = 0; i < TOOL_COUNT; i++)
        if (strcmp(name, tools[i].name) == 0)
            run_tool(argc, argv);
    fail(EXIT_USAGE, "%s: no such command; see tmmalloc --help", name);
}
