/* test_real_time.c: the reserve. While it lasts, no call enters the kernel or takes a page fault.
 *
 * The proofs run in a new image of this program, since a forked child's first write to any page is
 * a fault. There each worker puts itself under a seccomp filter before its first allocation. */
#include "heap_tools.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

enum { WORKERS = 4, FAULTED_STATUS = 3 };

#define ALLOW(call)                                                                                \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1),                                         \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

/* From here on, any system call but the few that the test makes ends the process with SIGSYS. */
static void forbid_system_calls(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(getrusage),
        ALLOW(write),
        ALLOW(exit),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    skip_if(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
                prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                      &(struct sock_fprog){COUNT_OF(rules), rules}),
            "seccomp filters are not available");
}

static long page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_minflt + usage.ru_majflt;
}

static TM_NOINLINE void touch_stack(void) {
    volatile char stack[32 * KIB];
    for (size_t i = 0; i < sizeof stack; i += 256)
        stack[i] = 0;
}

static bool filtered, runs_out;
static _Atomic long faults_taken;

static void *work(void *seed) {
    struct stream stream = seeded_stream((uintptr_t)seed, 400000);
    touch_stack();
    if (filtered)
        forbid_system_calls();
    long before = page_faults();
    for (unsigned turn = 0; stream.left; turn++) {
        churn(&stream, 19);
        if (turn % 16384)
            continue;
        char *huge = tm_calloc(1, 32 * MIB);
        REQUIRE(huge && (huge = tm_realloc(huge, 33 * MIB)));
        tm_free(memset(huge, 'x', 33 * MIB));
        REQUIRE(!runs_out || (!tm_malloc(1024 * MIB) && errno == ENOMEM));
    }
    faults_taken += page_faults() - before;
    syscall(SYS_exit, 0); /* libc's way out takes other system calls */
    return NULL;
}

/* The new image's main. words may have "call", "filter" and "run-out". */
static int run_workers(const char *words) {
    filtered = strstr(words, "filter");
    runs_out = strstr(words, "run-out");
    if (strstr(words, "call")) {
        dismiss(gather(3000, 2000)); /* leaves a heap with purged pages behind */
        tm_trim();
        REQUIRE(tm_reserve(512 * MIB) == 0);
    }
    clear_churned();
    faults_taken = 0;
    pthread_t workers[WORKERS];
    for (uintptr_t i = 0; i < WORKERS; i++)
        workers[i] = start_thread(work, (void *)i);
    for (size_t i = 0; i < WORKERS; i++)
        join_thread(workers[i]);
    printf("# %s: %ld page faults\n", words, faults_taken);
    REQUIRE(tm_verify(NULL));
    return faults_taken ? FAULTED_STATUS : 0;
}

static const char *image_words;

static void become_image(void) {
    execl("/proc/self/exe", "test_real_time", image_words, (char *)NULL);
    abort();
}

static int status_of_image(const char *words) {
    skip_if(UNDER_ASAN || UNDER_TSAN, "a sanitizer has system calls and page faults of its own");
    image_words = words;
    int status = status_of_child(become_image);
    skip_if(WIFEXITED(status) && WEXITSTATUS(status) == SKIPPED_STATUS, "see above");
    return status;
}

static void without_a_reserve_both_proofs_fail(void) {
    assert_int_equal(WTERMSIG(status_of_image("filter")), SIGSYS);
    assert_int_equal(WEXITSTATUS(status_of_image("none")), FAULTED_STATUS);
}

static void a_reserve_from_the_environment_keeps_out_of_the_kernel(void) {
    setenv("TMMALLOC_RESERVE", "512M", 1);
    setenv("TMMALLOC_PURGE_DELAY", "0", 1);
    assert_int_equal(status_of_image("filter"), 0);
}

static void a_reserve_from_a_call_keeps_out_of_the_kernel(void) {
    assert_int_equal(status_of_image("call filter"), 0);
}

static void failing_keeps_out_of_the_kernel_too(void) {
    setenv("TMMALLOC_RESERVE", "512M", 1);
    setenv("TMMALLOC_RESERVE_GROW", "no", 1);
    assert_int_equal(status_of_image("filter run-out"), 0);
}

static size_t overflows(void) { return tm_read(&tm_process_heap.overflows); }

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
    for (fill_size = 240; fill_size < 256 * KIB; fill_size *= 4) {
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
    struct tm_stock *stock = tm_heap_stock(&tm_process_heap);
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
    assert_refused(PTRDIFF_MAX, ENOMEM, "ulimit -v");
    assert_int_equal(tm_reserve(MIB), 0);
    assert_refused(MIB, EBUSY, "a reserve already");
}

static void a_reserve_of_none_is_no_reserve(void) {
    set_option("reserve", "none");
    set_option("reserve", "0");
    assert_null(tm_heap_stock(&tm_process_heap));
    set_option("reserve", "2M");
    assert_int_equal(tm_stock_bytes(tm_heap_stock(&tm_process_heap)), 2 * MIB);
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
    assert_true(tm_stock_holds(tm_heap_stock(&tm_process_heap), tm_malloc(2 * MIB)));
}

int main(int argc, char **argv) {
    if (argc > 1)
        return run_workers(argv[1]);
    const struct CMUnitTest tests[] = {
        ISOLATED(without_a_reserve_both_proofs_fail),
        ISOLATED(a_reserve_from_the_environment_keeps_out_of_the_kernel),
        ISOLATED(a_reserve_from_a_call_keeps_out_of_the_kernel),
        ISOLATED(failing_keeps_out_of_the_kernel_too),
        ISOLATED(a_reserve_grows_by_default_and_counts_that),
        ISOLATED(what_one_thread_frees_serves_the_next),
        ISOLATED(an_emptied_reserve_serves_one_block_of_nearly_its_size),
        ISOLATED(the_guaranteed_block_of_a_small_reserve),
        ISOLATED(the_guaranteed_block_of_a_larger_reserve),
        ISOLATED(a_stopped_thread_withholds_few_pool_blocks),
        ISOLATED(a_stopped_thread_withholds_few_huge_blocks),
        ISOLATED(a_refused_reserve_names_the_cause),
        ISOLATED(a_reserve_of_none_is_no_reserve),
        ISOLATED(a_reserve_can_be_locked),
        ISOLATED(a_reserve_that_cannot_be_locked_names_the_limit_and_serves),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
