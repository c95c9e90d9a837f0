/* test_soak.c: threads come and go, the process forks and sizes drift, and memory stays flat.
 *
 * Sizes drift through the same cycle again and again, so later cycles have no reason to need more
 * than earlier ones. TM_SOAK_SECONDS sets the length of a long run, which also has pauses in which
 * caches age and pages go back. Without it, there are a few small cycles. */
#include "heap_tools.h"

#include "../models/shadow.h"
#include "tmmalloc/stats.h"

#include <sys/syscall.h>

enum {
    PHASES = 26, /* in a cycle: up from 16 bytes to 128 KiB, and down again */
    PARTS = 6,   /* of a run, each of one cycle or more */
    MOST_WORKERS = 8,
    MOST_SLOTS = 16384,
    LIVE_BYTES_PER_SLOT = 2048,
    PAUSE_MS = 300,
};

static size_t slot_count;

/* Each block starts with its own shadow. Each exchange both publishes one and receives one. */
static struct shadow *_Atomic slots[MOST_SLOTS];
static _Atomic size_t live_bytes;

static struct shadow *new_block(struct stream *stream, size_t size) {
    unsigned how = next_byte(stream) % 8;
    size_t whole = sizeof(struct shadow) + size;
    struct shadow *shadow = how == 0   ? tm_calloc(1, whole)
                            : how == 1 ? tm_aligned_alloc((size_t)32 << size % 8, whole)
                            : how == 2 ? tm_realloc(tm_malloc(whole / 2), whole)
                                       : tm_malloc(whole);
    REQUIRE(shadow);
    *shadow = (struct shadow){.block = (unsigned char *)(shadow + 1), .size = size};
    shadow_fill(shadow, next_byte(stream));
    live_bytes += size;
    return shadow;
}

static void free_block(struct shadow *shadow) {
    if (!shadow)
        return;
    shadow_check(shadow, shadow->block, shadow->size);
    live_bytes -= shadow->size;
    tm_free(shadow);
}

struct shift {
    pthread_t thread;
    uint64_t seed;
    size_t size, turns;
};

/* Low slots turn over fast and high ones seldom, so each phase leaves survivors to later ones. */
static void *work(void *argument) {
    const struct shift *shift = argument;
    struct stream stream = seeded_stream(shift->seed, SIZE_MAX);
    for (size_t turn = 0; turn < shift->turns; turn++) {
        size_t size = shift->size / 2 + next_below(&stream, shift->size);
        size_t slot = next_below(&stream, next_below(&stream, slot_count) + 1);
        bool has_room = live_bytes < slot_count * LIVE_BYTES_PER_SLOT;
        free_block(atomic_exchange(&slots[slot], has_room ? new_block(&stream, size) : NULL));
    }
    return NULL;
}

/* The child calls nothing of libc's allocator, which a sanitizer may have left locked. */
static void fork_and_work(struct shift *shift) {
    pid_t child = fork();
    if (child == 0) {
        work(shift);
        syscall(SYS_exit_group, !tm_verify(NULL)); /* at _exit, TSan would miss the other threads */
    }
    int status = -1;
    waitpid(child, &status, 0);
    assert_int_equal(status, 0);
}

static size_t threads_run, forks_run;

static void run_phase(struct stream *stream, unsigned phase) {
    struct shift shifts[MOST_WORKERS + 1];
    size_t workers = 1 + next_below(stream, MOST_WORKERS);
    for (size_t i = 0; i <= workers; i++) {
        shifts[i] = (struct shift){.seed = next_below(stream, UINT32_MAX),
                                   .size = (size_t)16 << tm_min(phase, PHASES - phase),
                                   .turns = slot_count / 2 / (workers + 1)};
        if (i)
            shifts[i].thread = start_thread(work, &shifts[i]);
    }
    if (next_below(stream, 8) == 0)
        fork_and_work(shifts), forks_run++;
    work(shifts);
    size_t huge = slot_count * LIVE_BYTES_PER_SLOT;
    if (phase == 0)
        tm_free(tm_realloc(tm_malloc(huge), huge + huge / 32));
    for (size_t i = 1; i <= workers; i++)
        join_thread(shifts[i].thread);
    threads_run += workers;
}

enum figure { COMMITTED, MAPPED, RESIDENT, FIGURES };

/* Figures summed over the phases of some cycles. */
struct sums {
    uint64_t of[FIGURES], phases;
};

static void add_figures(struct sums *sums) {
    sums->of[COMMITTED] += committed();
    sums->of[MAPPED] += mapped();
    sums->of[RESIDENT] += process_bytes("RssAnon");
    sums->phases++;
}

static size_t mean(const struct sums *sums, enum figure figure) {
    return (size_t)(sums->of[figure] / sums->phases);
}

static void memory_stays_flat(void) {
    const char *length = getenv("TM_SOAK_SECONDS");
    uint64_t part_ms = length ? strtoull(length, NULL, 10) * 1000 / PARTS : 0;
    slot_count = length ? MOST_SLOTS : SCALED(MOST_SLOTS / 8);
    alarm(length ? 0 : HANG_SECONDS);
    if (!length) /* a delay would make the figures depend on the machine's speed */
        set_option("purge_delay", "0");
    struct stream stream = seeded_stream(1, SIZE_MAX);
    struct sums parts[PARTS] = {0};
    for (struct sums *part = parts; part < parts + PARTS; part++) {
        uint64_t end = tm_os_now_ms() + part_ms;
        do {
            for (unsigned phase = 0; phase < PHASES; phase++) {
                run_phase(&stream, phase);
                add_figures(part);
                tm_os_sleep_ms(length ? PAUSE_MS : 0);
            }
            assert_true(tm_verify(NULL));
        } while (tm_os_now_ms() < end);
        printf("# %zu threads, %zu forks; mean KiB: %zu committed, %zu mapped, %zu resident\n",
               threads_run, forks_run, mean(part, COMMITTED) / KIB, mean(part, MAPPED) / KIB,
               mean(part, RESIDENT) / KIB);
        fflush(stdout);
    }
    /* The first part warms up. One cycle's mean is noisy, and a sanitizer's own memory grows. */
    for (enum figure figure = 0; figure < (UNDER_ASAN || UNDER_TSAN ? RESIDENT : FIGURES);
         figure++) {
        size_t early = tm_max(mean(&parts[1], figure), mean(&parts[2], figure));
        size_t slack = length ? early / (figure == MAPPED ? 4 : 10) : early / 2 + 4 * MIB;
        assert_in_range(mean(&parts[PARTS - 1], figure), 0, early + slack);
    }

    for (size_t i = 0; i < slot_count; i++)
        free_block(slots[i]);
    tm_trim();
    tm_stats stats;
    tm_get_stats(NULL, &stats, sizeof stats);
    printf("# left: %zu KiB in %zu arenas\n", stats.committed_bytes / KIB, stats.arenas);
    assert_int_equal(stats.live_blocks + stats.cached_blocks, 0);
    assert_int_equal(stats.threads, 1);
    assert_in_range(stats.committed_bytes, 0, stats.arenas * (64 * KIB + 16 * tm_os.page_size));
}

int main(void) {
    const struct CMUnitTest tests[] = {ISOLATED(memory_stays_flat)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
