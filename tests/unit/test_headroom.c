/* test_headroom.c: the background thread, and a headroom that is outrun, limited or changed. The
 * linker sends the thread's naps and all system calls on memory here: see --wrap in core.mk. */
#include "heap_tools.h"

#include "os/kernel.h"
#include "tmmalloc/heap.h"

#include <dirent.h>
#include <sched.h>

static atomic_bool in_turns, napping;
static _Atomic size_t last_nap_us, thread_calls, calls_under_a_lock;
static _Thread_local size_t own_calls;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__typeof__(tm_os_kernel) __real_tm_os_kernel, __wrap_tm_os_kernel;
__typeof__(tm_os_sleep_us) __real_tm_os_sleep_us, __wrap_tm_os_sleep_us;

long __wrap_tm_os_kernel(long number, const void *start, size_t bytes, size_t third,
                         size_t fourth) {
    own_calls++;
    thread_calls += tm_keeps_headroom;
    calls_under_a_lock += tm_keeps_headroom && in_turns && busy_arenas();
    return __real_tm_os_kernel(number, start, bytes, third, fourth);
}

void __wrap_tm_os_sleep_us(uint64_t us) {
    if (tm_keeps_headroom)
        last_nap_us = (size_t)us;
    if (!tm_keeps_headroom || !in_turns)
        __real_tm_os_sleep_us(us);
    else
        for (napping = true; napping && in_turns;)
            __real_tm_os_sleep_us(50);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* The thread works until it would nap, and then waits for the next turn. */
static void give_a_turn(void) {
    in_turns = true;
    for (napping = false; !napping;)
        usleep(50);
}

static void give_turns_for(unsigned ms) {
    for (; ms; ms -= 10, usleep(10000))
        give_a_turn();
}

static void start_in_turns(const char *size) {
    set_option("headroom", size);
    give_a_turn();
}

/* How many threads have our name. *last receives one's id. */
static unsigned count_ours(pid_t *last) {
    unsigned count = 0;
    DIR *tasks = opendir("/proc/self/task");
    for (struct dirent *task; (task = readdir(tasks));) {
        char path[300], name[16] = "";
        snprintf(path, sizeof path, "/proc/self/task/%s/comm", task->d_name);
        FILE *file = fopen(path, "r");
        if (file && fgets(name, sizeof name, file) && strcmp(name, "tmmalloc\n") == 0)
            count++, *last = (pid_t)strtol(task->d_name, NULL, 10);
        if (file)
            fclose(file);
    }
    closedir(tasks);
    return count;
}

static void one_thread_with_a_name_and_nothing_of_its_starter(void) {
    cpu_set_t all, one = {0}, its;
    assert_int_equal(sched_getaffinity(0, sizeof all, &all), 0);
    tm_free(tm_malloc(1));
    CPU_SET((size_t)sched_getcpu(), &one);
    assert_int_equal(sched_setaffinity(0, sizeof one, &one), 0);
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){1}))
        assert_int_equal(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}), 0);
    set_option("headroom", "4M");
    set_option("background", "on");

    pid_t thread = 0;
    assert_int_equal(count_ours(&thread), 1);
    assert_int_equal(sched_getscheduler(thread), SCHED_OTHER);
    assert_int_equal(sched_getaffinity(thread, sizeof its, &its), 0);
    assert_true(CPU_COUNT(&all) == 1 || CPU_EQUAL(&its, &all));

    give_a_turn(); /* a new thread has libc's own signals blocked too, until it runs */
    char path[64], line[256];
    unsigned long long blocked = 0;
    snprintf(path, sizeof path, "/proc/self/task/%d/status", thread);
    FILE *status = fopen(path, "r");
    while (fgets(line, sizeof line, status))
        if (strncmp(line, "SigBlk:", 7) == 0)
            blocked = strtoull(line + 7, NULL, 16);
    fclose(status);
    for (int number = 1; number < SIGRTMAX; number++)
        if (number != SIGKILL && number != SIGSTOP && (number < 32 || number >= SIGRTMIN))
            assert_true(blocked >> (number - 1) & 1);
}

static void an_idle_thread_only_naps(void) {
    start_in_turns("16M");
    struct crowd crowd = gather(3000, 2000);
    thin_out(crowd, 2); /* holes that cannot go back */
    give_turns_for(1100);
    size_t calls = thread_calls;
    for (unsigned turn = 0; turn < 100; turn++)
        give_a_turn();
    assert_int_equal(thread_calls, calls);
    assert_int_equal(last_nap_us, TM_NAP_MOST_US);
}

/* Through all that the thread does: fill, warm, park, split, unpark and unmap. */
static void it_holds_no_lock_in_the_kernel(void) {
    start_in_turns("16M");
    struct crowd missed = gather(100 * KIB, 640), large = gather(5 * MIB, 4);
    dismiss(gather(40 * MIB, 1));
    give_a_turn();
    size_t full = committed();
    thin_out(missed, 8);
    dismiss(large);
    while (committed() > full - 60 * MIB)
        give_turns_for(10);
    for (unsigned turn = 0; turn < 16; turn++, give_a_turn())
        gather(MIB, 4);
    assert_true(thread_calls > 100);
    assert_int_equal(calls_under_a_lock, 0);
    assert_true(tm_verify(NULL));
}

static void each_call_that_a_starved_thread_fails_is_a_miss(void) {
    start_in_turns("4M");
    size_t entered = 0;
    for (size_t i = 0; i < 300; i++) {
        size_t calls = own_calls, misses = stats_of(NULL).headroom_misses;
        void *block = tm_malloc(i % 100 == 99 ? 40 * MIB : 200 * KIB + 16 * KIB);
        assert_non_null(block);
        bool in_kernel = own_calls != calls;
        misses = stats_of(NULL).headroom_misses - misses;
        assert_int_equal(misses, in_kernel || resident_pages(block, 200 * KIB) < 200 * KIB >>
                                                  tm_os.page_bits);
        entered += in_kernel;
    }
    assert_in_range(entered, 3, 299);
    assert_true(stats_of(NULL).headroom_needed > 180 * MIB);
}

static void what_was_missed_is_faulted_in_afterwards(void) {
    start_in_turns("4M");
    char *block = tm_malloc(8 * MIB);
    assert_int_equal(stats_of(NULL).headroom_misses, 1);
    give_a_turn();
    assert_int_equal(resident_pages(block + 4 * MIB, 1), 1);
}

static void a_starved_thread_lets_no_garbage_pile_up(void) {
    start_in_turns("4M");
    size_t before = process_bytes("VmSize");
    for (unsigned turn = 0; turn < 50; turn++)
        tm_free(tm_malloc((40 + turn % 3) * MIB));
    assert_in_range(process_bytes("VmSize"), 0, before + 100 * MIB);
}

static void all_of_a_limit_can_be_had_and_no_more(void) {
    set_option("limit", "48M");
    size_t before = process_bytes("RssAnon");
    set_option("headroom", "32M");
    for (unsigned round = 0; round < 3; round++) {
        struct crowd crowd = gather(round == 1 ? 4000 : 300 * KIB, 20000);
        assert_in_range(crowd.count * crowd.size, 44 * MIB, 48 * MIB);
        give_a_turn();
        if (!(UNDER_ASAN + UNDER_TSAN + ON_GUEST_PLATFORM))
            assert_in_range(process_bytes("RssAnon"), 0, before + 50 * MIB);
        dismiss(crowd);
        give_a_turn();
        void *large = tm_malloc(42 * MIB);
        assert_non_null(large);
        tm_free(large);
    }
}

static void a_separate_heap_keeps_its_own_limit(void) {
    start_in_turns("64M");
    tm_heap *heap = tm_heap_create();
    tm_heap_set_limit(heap, MIB);
    size_t blocks = 0;
    while (tm_heap_alloc(heap, 1000))
        blocks++;
    assert_in_range(blocks, 600, 1048);
    tm_heap_destroy(heap);
}

static void the_child_goes_on_allocating(void) {
    pid_t thread = 0;
    in_turns = false;
    ordinary_calls(100);
    assert_int_equal(count_ours(&thread), 0);
    assert_int_equal(stats_of(NULL).headroom_bytes, 0);
    struct crowd crowd = gather(1000, 2000);
    assert_int_equal(count_ours(&thread), 1);
    give_a_turn();
    size_t calls = own_calls;
    dismiss(gather(MIB, 7));
    dismiss(crowd);
    assert_int_equal(own_calls, calls);
    give_turns_for(600);
    assert_true(tm_verify(NULL));
}

static void a_child_gets_a_headroom_only_when_it_goes_on(void) {
    skip_if(UNDER_TSAN + ON_GUEST_PLATFORM,
            "ThreadSanitizer and qemu allow such a child no thread");
    start_in_turns("16M");
    thin_out(gather(100 * KIB, 400), 8);
    while (committed() > 36 * MIB) /* the child inherits parked holes */
        give_turns_for(10);
    assert_int_equal(status_of_child(the_child_goes_on_allocating), 0);
}

static atomic_bool stopping;

static void *churn_until_stopped(void *seed) {
    struct stream stream = seeded_stream((uintptr_t)seed, SIZE_MAX);
    while (!stopping)
        churn(&stream, 21);
    return NULL;
}

static void it_can_be_changed_under_load_and_leaves_nothing(void) {
    static const char *const sizes[] = {"32M", "1M", "0", "16M", "64M", "2M", "0"};
    pthread_t threads[3];
    for (uintptr_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(churn_until_stopped, (void *)i);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        set_option("headroom", sizes[i]);
        usleep(100000);
        clear_churned();
        tm_trim();
    }
    stopping = true;
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    clear_churned();
    give_a_turn();
    tm_trim();
    assert_true(tm_verify(NULL));
    assert_int_equal(stats_of(NULL).headroom_bytes, 0);
    assert_in_range(committed(), 0, 4 * MIB);
}

static void assert_refused(const char *size, int error, const char *cause) {
    int saved = capture_begin();
    int result = tm_option_set("headroom", size), seen = errno;
    const char *errors = capture_end(saved);
    assert_int_equal(result, -1);
    assert_int_equal(seen, error);
    assert_contains(errors, cause);
    assert_ptr_equal(strchr(errors, '\n'), errors + strlen(errors) - 1);
}

static void a_headroom_that_cannot_be_had_gets_one_line(void) {
    assert_refused("100K", EINVAL, "the least is 1M");
    if (sizeof(void *) > 4)
        assert_refused("100000G", ENOMEM, "the machine's memory");
    skip_if(UNDER_ASAN || UNDER_TSAN || ON_GUEST_PLATFORM, "a limit on address space will not do");
    struct rlimit limit = {process_bytes("VmSize") + 40 * MIB, RLIM_INFINITY};
    assert_int_equal(setrlimit(RLIMIT_AS, &limit), 0);
    assert_refused("64M", ENOMEM, "ulimit -v");
    pid_t thread = 0;
    assert_int_equal(count_ours(&thread) + stats_of(NULL).headroom_bytes, 0);
    start_in_turns("1M");
    assert_refused("100K", EINVAL, "the least is 1M");
    give_a_turn();
    assert_int_equal(stats_of(NULL).headroom_bytes, MIB);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(one_thread_with_a_name_and_nothing_of_its_starter),
        ISOLATED(an_idle_thread_only_naps),
        ISOLATED(it_holds_no_lock_in_the_kernel),
        ISOLATED(each_call_that_a_starved_thread_fails_is_a_miss),
        ISOLATED(what_was_missed_is_faulted_in_afterwards),
        ISOLATED(a_starved_thread_lets_no_garbage_pile_up),
        ISOLATED(all_of_a_limit_can_be_had_and_no_more),
        ISOLATED(a_separate_heap_keeps_its_own_limit),
        ISOLATED(a_child_gets_a_headroom_only_when_it_goes_on),
        ISOLATED(it_can_be_changed_under_load_and_leaves_nothing),
        ISOLATED(a_headroom_that_cannot_be_had_gets_one_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
