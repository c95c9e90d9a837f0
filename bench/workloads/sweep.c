/* sweep.c: nanoseconds for one block's life against its size, to show cliffs.
 *
 *     sweep PATTERN [SMALLEST LARGEST [WORKING_SET]]       all in bytes
 *
 * Each size has a process of its own, and every page of a block is written. */
#include "patterns.h"

enum { WARM_MS = 4, TIMED_MS = 6 };

/* A turn goes round the whole ring, so that a few of them warm all of it. */
static size_t handoff_round(void) {
    size_t blocks = 0;
    for (int part = 0; part < RING; part++)
        blocks += handoff();
    return blocks;
}

static const struct {
    const char *name;
    size_t (*turn)(void);
    size_t fewest; /* blocks in the working set */
} patterns[] = {
    {"scratch", scratch_buffer, 1},
    {"churn", churn, 1},
    {"batch", batch, 1},
    {"calloc", zeroed, 1},
    {"aligned", aligned, 1},
    {"append", append, 1},
    {"handoff", handoff_round, RING},
};

static void measure(size_t pattern, size_t bytes, size_t working_set) {
    rng = first_seed() * 1000003 + bytes;
    base = bytes;
    spread = bytes / 8;
    stride = 4 * KIB;
    count = clamp(working_set / bytes, patterns[pattern].fewest, working_set / 200 + RING);
    slot = pointers(count);
    nanoseconds_each(patterns[pattern].turn, WARM_MS);
    printf("[%zu, %.2f]", bytes, nanoseconds_each(patterns[pattern].turn, TIMED_MS));
    leave();
}

static size_t bytes_in(int argc, char **argv, int index, size_t otherwise) {
    char *end = NULL;
    size_t bytes = index < argc ? strtoull(argv[index], &end, 10) : otherwise;
    if ((end && *end) || bytes < 2 || bytes > 1024 * MIB)
        die("a size is a number of bytes, from 2 to 1073741824");
    return bytes;
}

/* Two sizes to an octave: the powers of two, and halfway between. */
static size_t next_size(size_t bytes) {
    return bytes + ((size_t)1 << (62 - __builtin_clzll(bytes)));
}

static void sweep(size_t pattern, size_t smallest, size_t largest, size_t working_set) {
    printf("{\"points\": [");
    for (size_t bytes = smallest; bytes <= largest; bytes = next_size(bytes)) {
        /* Its working set would be many blocks of the largest sizes. */
        if (patterns[pattern].fewest * bytes > largest && bytes > working_set)
            break;
        printf("%s", bytes == smallest ? "" : ", ");
        (void)fflush(stdout);
        int status = 1;
        pid_t child = fork();
        if (!child)
            measure(pattern, bytes, working_set);
        if (child < 0 || waitpid(child, &status, 0) < 0 || status)
            die("a size was not measured");
    }
    puts("]}");
    leave();
}

int main(int argc, char **argv) {
    for (size_t p = 0; p < COUNT(patterns); p++) {
        if (argc < 2)
            puts(patterns[p].name);
        else if (!strcmp(argv[1], patterns[p].name))
            sweep(p, bytes_in(argc, argv, 2, 16), bytes_in(argc, argv, 3, 64 * MIB),
                  bytes_in(argc, argv, 4, 4 * MIB));
    }
    if (argc >= 2)
        die("no such workload");
    return 0;
}
