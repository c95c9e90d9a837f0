/* headroom.c: workers under a seccomp filter take the heap up and down and count their page faults,
 * while the main thread sets their pace and watches the resident memory.
 *
 * Arguments are NAME=NUMBER, as in the table of settings, and the name of a pattern. With rate=0
 * the workers and the background thread take turns, so that the machine's load changes nothing. */
#include "no_kernel.h"
#include "tmmalloc.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/inspect.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/stats.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#define MIB ((size_t)1 << 20)
#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { MOST_THREADS = 256, HEAPS = 16, MS = 1000000 };

static size_t threads = 4, peak = 128, rounds = 2, rest_ms = 2000;
static size_t rate;          /* MiB a second */
static size_t step = 8;      /* MiB a turn, without a rate */
static size_t bits = 22;     /* blocks have up to 2^bits bytes, */
static size_t size;          /* or exactly this many */
static size_t fresh;         /* 1: each turn has new threads */
static size_t locked, burst; /* 1: call mlockall(); MiB to take and free first, in one turn */
static size_t filter = 1;

static const struct {
    const char *name;
    size_t *value;
} settings[] = {{"threads", &threads}, {"peak", &peak},   {"rounds", &rounds},
                {"rate", &rate},       {"step", &step},   {"bits", &bits},
                {"size", &size},       {"fresh", &fresh}, {"locked", &locked},
                {"filter", &filter},   {"burst", &burst}, {"rest", &rest_ms}};

/* ---- Taking turns with the background thread, which calls this in place of libc's ---- */

static atomic_bool in_turns, napping;
static _Atomic long napped_ns;

static void sleep_ns(long ns) {
    syscall(SYS_nanosleep, &(struct timespec){ns / (1000L * MS), ns % (1000L * MS)}, NULL);
}

int clock_nanosleep(clockid_t clock, int flags, const struct timespec *nap, struct timespec *left) {
    (void)clock, (void)flags, (void)left;
    if (in_turns)
        for (napping = true; napping && in_turns;)
            sleep_ns(MS / 20);
    if (!in_turns) {
        sleep_ns(nap->tv_sec * 1000 * MS + nap->tv_nsec);
        napped_ns += nap->tv_sec * 1000 * MS + nap->tv_nsec;
    }
    return 0;
}

static void let_the_thread_work(void) {
    if (rate)
        return;
    in_turns = true;
    for (napping = false; !napping;)
        sleep_ns(MS / 20);
}

/* ---- The patterns ---- */

static struct entry {
    char *block;
    size_t bytes;
    bool counted;
} * entries;
static size_t capacity;
static _Atomic size_t count, live, goal;
static tm_heap *heaps[HEAPS];

static void fill(char *block, size_t from, size_t to) {
    REQUIRE(block);
    for (size_t at = from; at < to; at += 4096)
        block[at] = 'x';
    block[to - 1] = 'x';
}

/* Each power of two has as many blocks. */
static size_t by_number(struct stream *stream) {
    size_t power = (size_t)16 << next_below(stream, bits - 4);
    return size ? size : power + next_below(stream, power + 1);
}

/* Each has as many bytes. */
static size_t by_bytes(struct stream *stream) {
    size_t power = 16, coins = next_below(stream, (size_t)1 << 24);
    for (; coins & 1 && power < (size_t)1 << (bits - 1); coins /= 2)
        power *= 2;
    return power + next_below(stream, power + 1);
}

static void plain(struct entry *entry, struct stream *stream) {
    (void)stream;
    entry->block = malloc(entry->bytes);
}

static void other_calls(struct entry *entry, struct stream *stream) {
    unsigned how = next_byte(stream);
    entry->block =
        how % 2 ? calloc(1, entry->bytes) : aligned_alloc((size_t)32 << how / 2 % 12, entry->bytes);
    REQUIRE(entry->block && (how % 2 == 0 || !entry->block[entry->bytes / 2]));
}

static void growing(struct entry *entry, struct stream *stream) {
    for (size_t had = 0, has; had < entry->bytes; had = has) {
        has = had + 1 + next_below(stream, 8192);
        has = has < entry->bytes ? has : entry->bytes;
        fill(entry->block = realloc(entry->block, has), had, has);
    }
}

static void in_layers(struct entry *entry, struct stream *stream) {
    entry->counted = next_byte(stream) % 2;
    entry->block = entry->counted ? tm_rc_new_bytes(entry->bytes)
                                  : tm_heap_alloc(heaps[next_below(stream, HEAPS)], entry->bytes);
    REQUIRE(entry->block && (!entry->counted || tm_rc_share(entry->block) == 0));
}

static const struct pattern {
    const char *name;
    size_t (*size)(struct stream *);
    void (*make)(struct entry *, struct stream *);
} patterns[] = {{"mixed", by_number, plain},       {"small", by_bytes, plain},
                {"calls", by_number, other_calls}, {"realloc", by_number, growing},
                {"layers", by_number, in_layers},  {"holes", by_number, plain}},
  *pattern = patterns;

/* ---- The workers. Each frees what any of them made. ---- */

enum order { GROW, SHRINK, END };

static int orders[2], answers[2];
static _Atomic long faults_taken;
static _Atomic uint64_t seeds;

static void grow(struct stream *stream) {
    for (size_t bytes, was = live; was < goal; was = live) {
        if (!atomic_compare_exchange_weak(&live, &was, was + (bytes = pattern->size(stream))))
            continue;
        size_t index = count++;
        REQUIRE(index < capacity);
        entries[index] = (struct entry){.bytes = bytes};
        pattern->make(&entries[index], stream);
        fill(entries[index].block, 0, bytes);
    }
}

static void shrink(void) {
    for (size_t left = count; left && live > goal; left = count) {
        if (!atomic_compare_exchange_weak(&count, &left, left - 1))
            continue;
        struct entry entry = entries[left - 1];
        REQUIRE(entry.block[0] == 'x' && entry.block[entry.bytes - 1] == 'x');
        live -= entry.bytes;
        (entry.counted ? (void)tm_rc_release(entry.block) : free(entry.block));
    }
}

static void *work(void *unused) {
    struct stream stream = seeded_stream(++seeds, SIZE_MAX);
    touch_stack();
    if (filter)
        forbid_system_calls();
    char order;
    for (bool goes_on = true; goes_on && read(orders[0], &order, 1) == 1 && order != END;) {
        long before = page_faults();
        order == GROW ? grow(&stream) : shrink();
        faults_taken += page_faults() - before;
        goes_on = write(answers[1], &order, 1) == 1 && !fresh;
    }
    syscall(SYS_exit, 0); /* libc's way out takes other system calls */
    return unused;
}

/* ---- The main thread ---- */

static pthread_t workers[MOST_THREADS];
static size_t headroom, apart; /* resident bytes that are this program's own */
static double worst_excess;

static size_t resident(void) {
    char text[128] = "";
    int file = open("/proc/self/statm", O_RDONLY);
    REQUIRE(read(file, text, sizeof text - 1) > 0 && close(file) == 0);
    return strtoul(strchr(text, ' '), NULL, 10) * (size_t)getpagesize();
}

static void start_workers(void) {
    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 256 << 10);
    for (size_t i = 0; i < threads; i++)
        REQUIRE(pthread_create(&workers[i], &small_stack, work, NULL) == 0);
}

static void take_turn(char order, size_t bytes) {
    goal = bytes;
    if (fresh)
        start_workers();
    for (size_t i = 0; i < threads; i++)
        REQUIRE(write(orders[1], &order, 1) == 1);
    for (size_t i = 0; i < threads; i++)
        REQUIRE(read(answers[0], &order, 1) == 1);
    for (size_t i = 0; fresh && i < threads; i++)
        pthread_join(workers[i], NULL);
}

static long now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 * MS + now.tv_nsec;
}

/* Lost time is not made up for, which would be faster than the rate. */
static void move_to(size_t end) {
    bool up = end > live;
    while (up ? live < end : live > end) {
        size_t stride = rate ? rate * MIB / 100 : step * MIB, was = live;
        long start = now_ns();
        take_turn(up ? GROW : SHRINK, up ? was + stride : was - (was < stride ? was : stride));
        long due = rate ? (long)((up ? live - was : was - live) / rate * 1000 * MS / MIB) : 0;
        let_the_thread_work();
        if (now_ns() - start < due)
            sleep_ns(due - (now_ns() - start));
        double excess = (double)(resident() - apart) - 1.15 * (double)live;
        worst_excess = up && excess > worst_excess ? excess : worst_excess;
    }
}

static void shuffle(void) {
    struct stream stream = seeded_stream(++seeds, SIZE_MAX);
    for (size_t left = count; left > 1; left--) {
        size_t other = next_below(&stream, left);
        struct entry last = entries[left - 1];
        entries[left - 1] = entries[other];
        entries[other] = last;
    }
}

/* In turns, time is what the thread has slept, and the wait ends early if the memory has gone. */
static void rest(long ms, size_t enough) {
    in_turns = false;
    if (rate)
        sleep_ns(ms * MS);
    for (napped_ns = 0; !rate && napped_ns < ms * MS && resident() - apart > enough;)
        sleep_ns(10 * MS);
    let_the_thread_work();
}

/* Leave holes that no later block fits. */
static void make_holes(void) {
    size_t usual = bits;
    bits = 16;
    move_to(peak * MIB);
    shuffle();
    move_to(peak * MIB / 4);
    rest(500, 0);
    bits = usual;
    size = (size_t)1 << bits;
    move_to(peak * MIB);
    size = 0;
}

static void configure(const char *argument) {
    for (size_t i = 0; i < COUNT(patterns); i++)
        if (strcmp(argument, patterns[i].name) == 0) {
            pattern = &patterns[i];
            return;
        }
    size_t i = 0, length = strcspn(argument, "=");
    while (i < COUNT(settings) && strncmp(argument, settings[i].name, length) != 0)
        i++;
    REQUIRE(i < COUNT(settings) && argument[length]);
    *settings[i].value = strtoul(argument + length + 1, NULL, 10);
}

static struct tm_stats statistics(void) {
    struct tm_stats stats;
    tm_get_stats(NULL, &stats, sizeof stats);
    return stats;
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IONBF, 0);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    while (--argc)
        configure(argv[argc]);
    headroom = statistics().headroom_bytes;
    REQUIRE(threads <= MOST_THREADS && pipe(orders) == 0 && pipe(answers) == 0);
    capacity = (peak + burst + step) * (pattern->size == by_bytes || bits < 16 ? 8192 : 512);
    apart = capacity * sizeof *entries;
    entries = mmap(NULL, apart, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memset(entries, 0, apart);
    if (locked && mlockall(MCL_CURRENT | MCL_FUTURE))
        return UNAVAILABLE_STATUS;
    apart += locked ? 16 * MIB : 0; /* stacks, and the whole of the libraries */
    touch_program();
    let_the_thread_work();
    for (size_t i = 0; pattern->make == in_layers && i < HEAPS; i++)
        REQUIRE((heaps[i] = tm_heap_create()));
    if (!fresh)
        start_workers();

    if (burst) {
        take_turn(GROW, burst * MIB);
        printf("burst_faults=%ld burst_misses=%zu ", faults_taken, statistics().headroom_misses);
        take_turn(SHRINK, burst * MIB / 2);
        let_the_thread_work();
        faults_taken = 0;
    }
    size_t worst_left = 0;
    for (size_t round = 0; round < rounds; round++) {
        strcmp(pattern->name, "holes") ? move_to(peak * MIB) : make_holes();
        shuffle();
        move_to(0);
        rest((long)rest_ms, headroom + headroom / 4 * 3);
        size_t left = resident() - apart;
        worst_left = left > worst_left ? left : worst_left;
    }
    REQUIRE(tm_verify(NULL));
    printf("faults=%ld misses=%zu needed=%zu overflows=%zu excess=%.0f left=%zu\n", faults_taken,
           statistics().headroom_misses, statistics().headroom_needed / MIB,
           statistics().reserve_overflows, worst_excess / MIB, worst_left / MIB);
    return 0;
}
