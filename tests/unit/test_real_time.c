/* test_real_time.c: the reserve: what it can serve, and what happens when it cannot.
 * tests/test_real_time.py proves that it keeps the kernel out. */
#include "heap_tools.h"

#include "tmmalloc/epoch.h"
#include "tmmalloc/stats.h"

static tm_stats stats(void) {
    tm_stats now;
    tm_get_stats(NULL, &now, sizeof now);
    return now;
}

static size_t overflows(void) { return stats().reserve_overflows; }

static void a_reserve_grows_by_default_and_counts_that(void) {
    assert_int_equal(tm_reserve(16 * MIB), 0);
    gather(100 * KIB, 120);
    assert_int_equal(overflows(), 0);
    assert_int_equal(gather(100 * KIB, 120).count, 120);
    size_t before = overflows();
    assert_true(before > 0);
    assert_non_null(tm_malloc(40 * MIB));
    assert_int_equal(overflows(), before + 1);
}

static void reserve_strictly(size_t bytes) {
    set_option("reserve_grow", "off");
    assert_int_equal(tm_reserve(bytes), 0);
}

static size_t fill_size;

static void *fill_and_free(void *unused) {
    struct crowd crowd = gather(fill_size, 40 * MIB / fill_size);
    assert_int_equal(errno, ENOMEM);
    assert_in_range(crowd.count * fill_size, 26 * MIB, 33 * MIB);
    dismiss(crowd);
    return unused;
}

static void what_one_thread_frees_serves_the_next(void) {
    reserve_strictly(32 * MIB);
    for (fill_size = UNDER_TSAN ? 61440 : 240; fill_size < 256 * KIB; fill_size *= 4) {
        fill_and_free(NULL);
        join_thread(start_thread(fill_and_free, NULL));
    }
    assert_int_equal(overflows(), 0);
}

static void an_emptied_reserve_serves_one_block_of_nearly_its_size(void) {
    reserve_strictly(64 * MIB);
    for (int round = 0; round < 2; round++) {
        void *block = tm_malloc(56 * MIB);
        assert_non_null(block);
        tm_free(block);
        dismiss(gather(10 * KIB, 64 * MIB / (10 * KIB)));
    }
}

/* The worst history: every arena is full, and no two free units of the reserve touch. */
static void two_free_units_always_serve_seven_eighths_of_one(size_t bytes) {
    reserve_strictly(bytes);
    struct tm_stock *stock = tm_account_stock(&tm_process_heap.account);
    assert_int_equal(stock->unit, tm_round_up(bytes / 1024, 16 * KIB));
    char *units[TM_STOCK_UNITS];
    size_t count = 0, size = stock->unit / 8 * 7 - TM_REDZONE;
    while (count < TM_STOCK_UNITS && (units[count] = tm_stock_take(stock, &(size_t){1})))
        count++;
    for (size_t i = 0; i + 2 < count; i += 4) {
        while (tm_malloc(size))
            continue;
        tm_stock_give(stock, units[i], stock->unit);
        tm_stock_give(stock, units[i + 2], stock->unit);
        assert_non_null(tm_malloc(size));
    }
}

static void the_guaranteed_block_of_a_small_reserve(void) {
    two_free_units_always_serve_seven_eighths_of_one(MIB);
}

static void the_guaranteed_block_of_a_larger_reserve(void) {
    two_free_units_always_serve_seven_eighths_of_one(48 * MIB);
}

static void assert_withholds_a_bounded_part(size_t size) {
    set_option("mmap_threshold", "512K");
    reserve_strictly(64 * MIB);
    struct crowd crowd = gather(size, 64 * MIB / size);
    struct tm_arena *arena = tm_self.cache->home;
    assert_true(tm_arena_try(arena)); /* as a thread that is stopped inside it */
    size_t all = crowd.count * size;
    dismiss(crowd);
    size_t left = gather(size, 64 * MIB / size).count * size;
    assert_in_range(all - left, 1, 64 * MIB / 8 + 64 * MIB / 16 + 2 * MIB);
}

static void a_stopped_thread_withholds_few_pool_blocks(void) {
    assert_withholds_a_bounded_part(100 * KIB);
}

static void a_stopped_thread_withholds_few_huge_blocks(void) {
    assert_withholds_a_bounded_part(MIB);
}

static void a_growing_block(void) {
    void *block = NULL;
    for (size_t size = KIB; size < SCALED(32) * MIB; size += size / 2)
        assert_non_null(block = tm_realloc(block, size));
}

static void drifting_sizes(void) {
    for (size_t size = 64; size < MIB; size *= 5)
        thin_out(gather(size, SCALED(16) * MIB / 4 / size), 10);
}

static pthread_barrier_t all_have_worked;

static void *churn_and_stay(void *seed) {
    struct stream stream = seeded_stream((uintptr_t)seed, SCALED(16000));
    while (stream.left)
        churn(&stream, 17);
    pthread_barrier_wait(&all_have_worked);
    return NULL;
}

static void a_crowd_of_threads(void) {
    pthread_t threads[24];
    pthread_barrier_init(&all_have_worked, NULL, COUNT_OF(threads));
    for (uintptr_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(churn_and_stay, (void *)i);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
}

static void (*history)(void);
static size_t *reserve_bytes; /* shared with each run, which leaves its advice there */

static void run_history(void) {
    bool advised = *reserve_bytes > MIB;
    assert_true(!*reserve_bytes || tm_reserve(*reserve_bytes) == 0);
    history();
    assert_true(!advised || overflows() == 0);
    *reserve_bytes = stats().reserve_needed;
}

/* The advice comes from a run without a reserve, and from one whose reserve was too small. */
static void the_advised_reserve_serves_the_same_run(void) {
    void (*const histories[])(void) = {a_growing_block, drifting_sizes, a_crowd_of_threads};
    reserve_bytes = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (size_t i = 0; i < 2 * COUNT_OF(histories); i++) {
        history = histories[i / 2];
        *reserve_bytes = i % 2 * MIB;
        assert_int_equal(status_of_child(run_history), 0);
        printf("# advised: %zu MiB\n", *reserve_bytes / MIB);
        assert_in_range(*reserve_bytes, 2 * MIB, 256 * MIB);
        assert_int_equal(status_of_child(run_history), 0);
    }
}

static void assert_refused(size_t bytes, int error, const char *message) {
    int saved = capture_begin(), result = tm_reserve(bytes), found = errno;
    assert_contains(capture_end(saved), message);
    assert_int_equal(result, -1);
    assert_int_equal(found, error);
    assert_non_null(tm_malloc(100));
}

static void a_refused_reserve_names_the_cause(void) {
    assert_refused(MIB - 1, EINVAL, "the least is 1M");
    assert_refused(SIZE_MAX, ENOMEM, "ulimit -v");
    if (sizeof(size_t) == 8)
        assert_refused(PTRDIFF_MAX, ENOMEM, "ulimit -v");
    assert_int_equal(tm_reserve(MIB), 0);
    assert_refused(MIB, EBUSY, "a reserve already");
}

static void a_reserve_of_none_is_no_reserve(void) {
    set_option("reserve", "none");
    set_option("reserve", "0");
    assert_null(tm_account_stock(&tm_process_heap.account));
    set_option("reserve", "2M");
    assert_int_equal(tm_stock_bytes(tm_account_stock(&tm_process_heap.account)), 2 * MIB);
}

static long faults_on_writing(void *variable, size_t bytes) {
    struct rusage before, after;
    getrusage(RUSAGE_SELF, &before);
    for (volatile char *at = variable; at < (char *)variable + bytes; at++)
        *at = *at;
    getrusage(RUSAGE_SELF, &after);
    return after.ru_minflt - before.ru_minflt;
}

/* This program is linked statically, so both lie in one segment. */
static void a_reserve_readies_the_librarys_variables_and_spares_the_programs(void) {
    enum { POPULATE_WRITE = 23 };
    static char vast[64 * MIB];
    char *first = tm_align_up(vast, 64 * KIB);
    skip_if(UNDER_ASAN || UNDER_TSAN || ON_GUEST_PLATFORM, "the tool takes faults of its own");
    skip_if(madvise(first, 1, POPULATE_WRITE), "this needs Linux 5.14");
    assert_int_equal(mprotect(first, 1, PROT_NONE), 0);
    assert_int_equal(tm_reserve(MIB), 0);
    assert_int_equal(resident_pages(vast + 3 * MIB, 58 * MIB), 0);
    assert_true(faults_on_writing(vast + 32 * MIB, 1) > 0);
    assert_int_equal(faults_on_writing(&tm_map, sizeof tm_map), 0);
    assert_int_equal(faults_on_writing(&tm_epoch_clock, sizeof tm_epoch_clock), 0);
}

static void limit_locking(rlim_t bytes) {
    enum { NOBODY = 65534 };
    skip_if(UNDER_ASAN || UNDER_TSAN, "a sanitizer turns mlock into nothing");
    skip_if(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){bytes, bytes}), "ulimit -l is too low");
    skip_if(geteuid() == 0 && setuid(NOBODY), "root may lock any amount");
    set_option("reserve_lock", "on");
}

static void a_reserve_can_be_locked(void) {
    limit_locking(2 * MIB);
    assert_int_equal(tm_reserve(2 * MIB), 0);
    assert_int_equal(process_bytes("VmLck"), 2 * MIB);
}

static void a_reserve_that_cannot_be_locked_names_the_limit_and_serves(void) {
    limit_locking(64 * KIB);
    assert_refused(4 * MIB, EPERM, "ulimit -l");
    assert_true(tm_stock_holds(tm_account_stock(&tm_process_heap.account), tm_malloc(2 * MIB)));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_reserve_grows_by_default_and_counts_that),
        ISOLATED(what_one_thread_frees_serves_the_next),
        ISOLATED(an_emptied_reserve_serves_one_block_of_nearly_its_size),
        ISOLATED(the_guaranteed_block_of_a_small_reserve),
        ISOLATED(the_guaranteed_block_of_a_larger_reserve),
        ISOLATED(a_stopped_thread_withholds_few_pool_blocks),
        ISOLATED(a_stopped_thread_withholds_few_huge_blocks),
        ISOLATED(the_advised_reserve_serves_the_same_run),
        ISOLATED(a_refused_reserve_names_the_cause),
        ISOLATED(a_reserve_of_none_is_no_reserve),
        ISOLATED(a_reserve_readies_the_librarys_variables_and_spares_the_programs),
        ISOLATED(a_reserve_can_be_locked),
        ISOLATED(a_reserve_that_cannot_be_locked_names_the_limit_and_serves),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
