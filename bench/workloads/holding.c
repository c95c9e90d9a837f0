/* holding.c: what an allocator holds on to, for each way of letting memory go at each size from 64
 * bytes to 48 MiB. A cell is named PATTERN-SIZE. `resident_mib` is the peak or what is left at the
 * end, as the pattern says, and `live_mib` what the program needs at that point. The seed moves the
 * sizes. */
#include "common.h"

#include <semaphore.h>

static uint64_t rng;
static size_t base, total; /* sizes are in [base, 1.25 * base); a phase takes total bytes */
static size_t bookkeeping, most_live;
static void **slot;
static sem_t done;

static size_t size_near(size_t bytes, uint64_t *state) {
    return bytes + next_random(state) % (bytes / 4);
}

static void phase(size_t bytes) {
    size_t n = 0, live = 0;
    for (size_t size; live < total; live += size) {
        size = size_near(bytes, &rng);
        slot[n++] = memset(must(malloc(size)), 1, size);
    }
    most_live = live > most_live ? live : most_live;
    for (size_t i = 0; i < n; i++)
        free(slot[i]);
}

static void report(const char *key, size_t live) {
    printf("{\"resident_mib\": %.1f, \"live_mib\": %.1f}\n",
           (double)(status_bytes(key) - bookkeeping) / MIB, (double)live / MIB);
    leave();
}

static void run_in_turn(void *(*worker)(void *), int workers) {
    for (int i = 0; i < workers; i++) {
        spawn(worker, NULL);
        sem_wait(&done);
    }
}

static _Noreturn void *sleep_for_good(void) {
    sem_post(&done);
    for (;;)
        pause();
}

/* Left: a job frees all it took, and the program then waits for input, making no call. */
static void idle(void) {
    phase(base);
    usleep(300000);
    report("VmRSS:", 0);
}

static void *do_job(void *unused) {
    (void)unused;
    phase(base);
    return sleep_for_good();
}

/* Peak: six workers of a pool each do that job once, in turn. */
static void turns(void) {
    run_in_turn(do_job, 6);
    report("VmHWM:", most_live);
}

/* Peak: a job runs three times, and then one with blocks of a very different size. */
static void shift(void) {
    for (int i = 0; i < 3; i++)
        phase(base);
    phase(base < MIB ? 64 * MIB : 500);
    report("VmHWM:", most_live);
}

static void *do_requests(void *unused) {
    (void)unused;
    size_t held = 2 * MIB / base < 2000 ? 2 * MIB / base + 2 : 2000;
    for (int request = 0; request < 40; request++) {
        for (size_t i = 0; i < held; i++) {
            size_t size = size_near(base << i % 3, &rng);
            slot[i] = memset(must(malloc(size)), 1, size);
        }
        for (size_t i = 0; i < held; i++)
            free(slot[i]);
    }
    return sleep_for_good();
}

/* Left: 64 busy workers go to sleep holding nothing, and three seconds of light traffic follow. */
static void sleepers(void) {
    run_in_turn(do_requests, 64);
    for (int tick = 0; tick < 300; tick++) {
        for (int i = 0; i < 50; i++)
            free(must(malloc(random_size(&rng, 4, 13))));
        usleep(10000);
    }
    report("VmRSS:", 0);
}

/* Left: 10,000 connections each have a record, and a buffer of which they use 200 bytes. */
static void sparse(void) {
    enum { CONNECTIONS = 10000, RECORD = 1500, USED = 200 };
    for (int i = 0; i < CONNECTIONS; i++) {
        memset(must(malloc(RECORD)), 1, RECORD);
        memset(must(malloc(size_near(base, &rng))), 1, USED);
    }
    report("VmRSS:", (size_t)CONNECTIONS * (RECORD + USED));
}

/* Left: buffers of one power of two, aligned to their size up to a page, as for direct I/O. */
static void aligned(void) {
    size_t size = (size_t)1 << (63 - __builtin_clzll(base + base / 3)), live = 0;
    for (void *p = NULL; live < total; live += size) {
        if (posix_memalign(&p, size < 4 * KIB ? size : 4 * KIB, size))
            die("posix_memalign failed");
        memset(p, 1, size);
    }
    report("VmRSS:", live);
}

static const struct {
    const char *name;
    void (*run)(void);
    size_t smallest, largest;
} patterns[] = {
    {"idle", idle, 64, 48 * MIB},           {"turns", turns, 64, 48 * MIB},
    {"shift", shift, 64, 48 * MIB},         {"sleepers", sleepers, 64, 256 * KIB},
    {"sparse", sparse, 4 * KIB, 256 * KIB}, {"aligned", aligned, 64, 16 * KIB},
};

static const struct {
    const char *name;
    size_t bytes;
} sizes[] = {{"64", 64},          {"512", 512},    {"4K", 4 * KIB},  {"16K", 16 * KIB},
             {"256K", 256 * KIB}, {"4M", 4 * MIB}, {"48M", 48 * MIB}};

static void measure(void (*run)(void), size_t bytes) {
    rng = first_seed() * 1000003 + bytes;
    next_random(&rng);
    base = bytes * (85 + next_random(&rng) % 30) / 100;
    total = 200 * MIB + next_random(&rng) % (50 * MIB);
    size_t slots = total / (base < 500 ? base : 500) + 1;
    slot = pointers(slots);
    bookkeeping = slots * sizeof *slot;
    sem_init(&done, 0, 0);
    run();
}

int main(int argc, char **argv) {
    for (size_t p = 0; p < COUNT(patterns); p++)
        for (size_t s = 0; s < COUNT(sizes) && sizes[s].bytes <= patterns[p].largest; s++)
            if (sizes[s].bytes >= patterns[p].smallest &&
                is_chosen_cell(argc, argv, patterns[p].name, sizes[s].name))
                measure(patterns[p].run, sizes[s].bytes);
    if (argc >= 2)
        die("no such workload");
    return 0;
}
