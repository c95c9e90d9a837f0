/* grid.c: nanoseconds for one block's life, for each pattern at sizes from 24 bytes to 48 MiB.
 * A cell is named PATTERN-SIZE. The seed moves every size and count. */
#include "patterns.h"

enum { WARM_MS = 40, TIMED_MS = 60 };

static const struct {
    const char *name;
    size_t (*turn)(void);
    size_t largest;
} patterns[] = {
    {"scratch", scratch_buffer, 48 * MIB},
    {"churn", churn, 2 * MIB},
    {"batch", batch, 2 * MIB},
    {"handoff", handoff, 2 * MIB},
    {"aligned", aligned, 2 * MIB},
    {"append", append, 2 * MIB},
    {"accounted", accounted, 1200},
};

static const struct {
    const char *name;
    size_t bytes;
} sizes[] = {{"24", 24},        {"200", 200},        {"1200", 1200},  {"6K", 6 * KIB},
             {"24K", 24 * KIB}, {"160K", 160 * KIB}, {"2M", 2 * MIB}, {"48M", 48 * MIB}};

static void measure(size_t (*turn)(void), size_t bytes) {
    rng = first_seed() * 1000003 + bytes;
    next_random(&rng);
    base = spread = bytes * (85 + next_random(&rng) % 30) / 100;
    /* Big blocks are written all over, so that giving their pages back too eagerly shows. */
    stride = base < MIB ? 64 * KIB : 4 * KIB;
    count = (2 * MIB + next_random(&rng) % (2 * MIB)) / base;
    count = base > 16 * MIB ? 2 : clamp(count, RING, MOST_BLOCKS);
    slot = pointers(count);
    nanoseconds_each(turn, WARM_MS);
    double ns = nanoseconds_each(turn, TIMED_MS);
    printf("{\"ns\": %.2f, \"peak_mib\": %.1f}\n", ns, (double)status_bytes("VmHWM:") / MIB);
    leave();
}

int main(int argc, char **argv) {
    for (size_t p = 0; p < COUNT(patterns); p++)
        for (size_t s = 0; s < COUNT(sizes) && sizes[s].bytes <= patterns[p].largest; s++)
            if (is_chosen_cell(argc, argv, patterns[p].name, sizes[s].name))
                measure(patterns[p].turn, sizes[s].bytes);
    if (argc >= 2)
        die("no such workload");
    return 0;
}
