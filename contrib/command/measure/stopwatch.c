/* stopwatch.c: run one program, and write its wait status, times and peak memory to a file as JSON.
 *
 *     stopwatch REPORT [VARIABLE=VALUE...] -- PROGRAM ARGS...
 *
 * Linux counts the memory that a process had before its exec towards its peak, so a child of Python
 * never seems smaller than Python. A child of this program starts from almost nothing.
 * The variables reach only the child: the stopwatch never runs on the allocator under test. */
#include <errno.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + (double)t.tv_nsec / 1e9;
}

static int fail(const char *what, const char *name, int error) {
    (void)fprintf(stderr, "cannot %s %s: %s\n", what, name, strerror(error));
    return 1;
}

int main(int argc, char **argv) {
    int at = 2;
    for (; at < argc && strcmp(argv[at], "--") != 0; at++)
        if (putenv(argv[at]))
            return fail("set", argv[at], errno);
    if (at + 1 >= argc) {
        (void)fputs("usage: stopwatch REPORT [VARIABLE=VALUE...] -- PROGRAM ARGS...\n", stderr);
        return 2;
    }
    char **command = argv + at + 1;

    pid_t child;
    int status;
    struct rusage usage;
    double start = now();
    int error = posix_spawnp(&child, command[0], NULL, NULL, command, environ);
    if (error)
        return fail("run", command[0], error);
    if (wait4(child, &status, 0, &usage) < 0)
        return fail("wait for", command[0], errno);
    double seconds = now() - start;

    FILE *report = fopen(argv[1], "w");
    if (!report)
        return fail("write", argv[1], errno);
    double busy = (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                  (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;
    (void)fprintf(report,
                  "{\"status\": %d, \"seconds\": %.7f, \"cpu_seconds\": %.6f, \"peak_kib\": %ld}\n",
                  status, seconds, busy, usage.ru_maxrss);
    return fclose(report) ? fail("write", argv[1], errno) : 0;
}
