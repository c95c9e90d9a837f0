/* holding.c: how much memory stays with a process, as the kernel counts it. */
#include "memory.h"

#include <semaphore.h>
#include <sys/prctl.h>

#define JOB (80 * MIB)
#define SLACK (16 * MIB)
#define EVERY_KIND 80, 700, 5000, 100 * KIB, 2 * MIB, 40 * MIB

/* The figures are for small pages, whatever the system's setting. */
__attribute__((constructor)) static void forgo_huge_pages(void) {
    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
}

static void job(size_t size) { free_list(take_list(size, JOB)); }

static void job_and_no_call(size_t size) {
    job(size);
    CHECK_AT_MOST(resident(), SLACK);
}

CASE(memory_goes_back_without_a_later_call) { FOR_EACH_SIZE(job_and_no_call, EVERY_KIND); }

static void small_job_and_no_call(size_t size) {
    free_list(take_list(size, 24 * MIB));
    CHECK_AT_MOST(resident(), SLACK);
}

CASE(so_does_that_of_a_small_job) { FOR_EACH_SIZE(small_job_and_no_call, MIB, 6 * MIB, 24 * MIB); }

static void *free_in_thread(void *list) {
    free_list(list);
    return NULL;
}

static void job_freed_elsewhere(size_t size) {
    join(start_thread(free_in_thread, take_list(size, JOB), STACK));
    CHECK_AT_MOST(resident(), SLACK);
}

CASE(memory_that_another_thread_frees_goes_back) { FOR_EACH_SIZE(job_freed_elsewhere, EVERY_KIND); }

static void shrink(size_t size) {
    void *blocks[JOB / MIB];
    for (size_t i = 0; i < JOB / size; i++)
        blocks[i] = filled(size, 1);
    for (size_t i = 0; i < JOB / size; i++)
        CHECK(all_bytes_are(realloc(blocks[i], size / 64), size / 64, 1));
    CHECK_AT_MOST(resident(), SLACK);
}

CASE(what_realloc_cuts_off_goes_back) { FOR_EACH_SIZE(shrink, MIB, 10 * MIB, JOB); }

static void keep_thumbnails(size_t size) {
    void *pictures = take_list(size, 2 * JOB);
    for (void *next; pictures; pictures = next) {
        next = *(void **)pictures;
        filled(size / 50, 1);
        free(pictures);
    }
    CHECK_AT_MOST(resident(), SLACK + 2 * JOB / 50);
}

CASE(smaller_blocks_in_between_do_not_stop_the_giving_back) {
    FOR_EACH_SIZE(keep_thumbnails, 4 * MIB, 10 * MIB);
}

static sem_t done;

static _Noreturn void sleep_for_good(void) {
    sem_post(&done);
    for (;;)
        pause();
}

static void in_turn(size_t threads, void *(*work)(void *), size_t size) {
    sem_init(&done, 0, 0);
    while (threads--) {
        start_thread(work, (void *)size, STACK);
        CHECK(sem_wait(&done) == 0);
    }
}

static _Noreturn void *job_and_sleep(void *size) {
    job((size_t)size);
    sleep_for_good();
}

static void check_peak(void) { CHECK_AT_MOST(status("VmHWM:"), JOB + JOB / 4 + SLACK); }

static void take_turns(size_t size) {
    in_turn(4, job_and_sleep, size);
    check_peak();
}

CASE(threads_that_take_turns_share_one_working_set) { FOR_EACH_SIZE(take_turns, EVERY_KIND); }

static void shift(size_t size) {
    for (int turn = 0; turn < 3; turn++)
        job(size);
    job(size < MIB ? JOB : 400);
    check_peak();
}

CASE(another_size_takes_over_the_memory_of_a_loop) { FOR_EACH_SIZE(shift, EVERY_KIND); }

static _Noreturn void *serve_and_sleep(void *size) {
    for (size_t request = 0; request < 30; request++)
        free_list(take_list((size_t)size << request % 3, MIB));
    sleep_for_good();
}

/* It waits for the outcome, and so fails only after a minute. */
static void let_workers_sleep(size_t size) {
    const size_t workers = 48;
    in_turn(workers, serve_and_sleep, size);
    for (unsigned waits = 0; resident() > SLACK + workers * 256 * KIB; waits++) {
        CHECK(waits < 6000);
        churn(waits, 100);
        usleep(10 * 1000);
    }
}

CASE(sleeping_threads_keep_little) { FOR_EACH_SIZE(let_workers_sleep, 200, 6000, 100 * KIB); }

/* A buffer costs the page that it shares with its record, and now and then a second. */
static void use_sparsely(size_t size) {
    const size_t connections = 3000, record = 1000;
    for (size_t i = 0; i < connections; i++) {
        filled(record, 1);
        char *buffer = malloc(size + i % 64 * 16);
        CHECK(buffer);
        memset(buffer, 1, 100);
    }
    CHECK_AT_MOST(resident(), connections * (PAGE + 2 * record) + 2 * MIB);
}

CASE(unwritten_parts_of_blocks_take_no_memory) {
    FOR_EACH_SIZE(use_sparsely, 12 * KIB, 40 * KIB, 300 * KIB);
}

static void take_aligned(size_t size) {
    for (size_t taken = 0; taken < JOB; taken += size) {
        void *block = aligned_alloc(size < 4 * KIB ? size : 4 * KIB, size);
        CHECK(block);
        memset(block, 1, size);
    }
    CHECK_AT_MOST(resident(), JOB + JOB / 10 + 8 * MIB);
}

CASE(aligned_blocks_lie_side_by_side) {
    FOR_EACH_SIZE(take_aligned, 256, 2 * KIB, 4 * KIB, 8 * KIB, 32 * KIB);
}

/* Three turns to learn. The next five together fault in less than a tenth of one. */
static void check_settles(void (*turn)(size_t), size_t size) {
    for (int i = 0; i < 3; i++)
        turn(size);
    size_t before = page_faults();
    for (int i = 0; i < 5; i++)
        turn(size);
    CHECK_AT_MOST(page_faults() - before, JOB / PAGE / 10);
}

static void loop_of_jobs(size_t size) { check_settles(job, size); }

/* env: PURGE_DELAY=1h */
CASE(a_loop_stops_faulting) { FOR_EACH_SIZE(loop_of_jobs, 700, 20 * KIB, 2 * MIB, 40 * MIB, JOB); }

static sem_t orders[3];
static size_t ordered_size;

static _Noreturn void *work_on_order(void *order) {
    for (;;) {
        CHECK(sem_wait(order) == 0);
        job(ordered_size);
        sem_post(&done);
    }
}

static void turn_of_the_pool(size_t size) {
    ordered_size = size;
    for (size_t i = 0; i < sizeof orders / sizeof *orders; i++) {
        sem_post(&orders[i]);
        CHECK(sem_wait(&done) == 0);
    }
}

static void loop_in_a_pool(size_t size) {
    sem_init(&done, 0, 0);
    for (size_t i = 0; i < sizeof orders / sizeof *orders; i++) {
        sem_init(&orders[i], 0, 0);
        start_thread(work_on_order, &orders[i], STACK);
    }
    check_settles(turn_of_the_pool, size);
}

/* env: PURGE_DELAY=1h */
CASE(so_does_one_that_goes_round_a_pool) { FOR_EACH_SIZE(loop_in_a_pool, 20 * KIB, 2 * MIB, JOB); }

static void zeroed_turn(size_t size) {
    char *block = calloc(1, size);
    CHECK(block && all_bytes_are(block, size, 0));
    free(memset(block, 1, size));
}

static void loop_of_callocs(size_t size) { check_settles(zeroed_turn, size); }

/* env: PURGE_DELAY=1h */
CASE(a_loop_of_callocs_stops_faulting) { FOR_EACH_SIZE(loop_of_callocs, 20 * MIB, 40 * MIB); }

enum maker { PLAIN, ALIGNED, ZEROED, GROWING };

static void loop_of_huge_blocks(size_t maker) {
    for (size_t turn = 0; turn < 12; turn++) {
        size_t size = 36 * MIB + turn * 300 * KIB, alignment = 64 * KIB << turn % 7;
        char *block = maker == ALIGNED   ? aligned_alloc(alignment, size)
                      : maker == ZEROED  ? calloc(1, size)
                      : maker == GROWING ? realloc(malloc(size - 3 * MIB), size)
                                         : malloc(size);
        CHECK(block && (maker != ALIGNED || (uintptr_t)block % alignment == 0));
        CHECK(maker != ZEROED || !(block[0] | block[size / 2] | block[size - 300 * KIB - 1]));
        block[0] = block[size / 2 + 150 * KIB] = block[size - 1] = 1;
        free(block);
    }
    CHECK_AT_MOST(status("VmData:"), 150 * MIB);
}

/* env: PURGE_STEP=256K */
CASE(a_loop_cannot_outrun_purge_step) {
    FOR_EACH_SIZE(loop_of_huge_blocks, PLAIN, ALIGNED, ZEROED, GROWING);
}

/* env: RESERVE=4M */
CASE(nor_can_a_loop_beyond_the_reserve) {
    CHECK(freopen("/dev/null", "w", stderr)); /* for the warning that it is outgrown */
    FOR_EACH_SIZE(loop_of_huge_blocks, PLAIN, ALIGNED, ZEROED, GROWING);
}

static void keep_everything(size_t size) {
    job(size);
    for (int i = 0; i < 20; i++) {
        churn(1, 100);
        usleep(1000);
    }
    CHECK(resident() >= JOB);
    malloc_trim(0);
    CHECK_AT_MOST(resident(), 2 * MIB);
}

/* env: PURGE_DELAY=never */
CASE(with_an_endless_delay_only_trim_gives_back) { FOR_EACH_SIZE(keep_everything, 700, 2 * MIB); }

static void *do_nothing(void *unused) { return unused; }

static void reuse_address_space(size_t size) {
    const size_t room = 640 * MIB, most = status("VmSize:") + room + 64 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){most, most}) == 0);
    void *blocks[16];
    for (size_t i = 0; i < room / size; i++)
        CHECK((blocks[i] = malloc(size)));
    for (size_t i = 0; i < room / size; i++)
        free(blocks[i]);
    join(start_thread(do_nothing, NULL, room));
}

CASE(a_freed_huge_block_leaves_its_address_space) {
    FOR_EACH_SIZE(reuse_address_space, 64 * MIB, 640 * MIB);
}

/* Whatever the heap has kept for a loop must make way for a request that needs the room. */
CASE(a_loops_mappings_make_way_at_a_limit_on_address_space) {
    const size_t most = status("VmSize:") + 300 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){most, most}) == 0);
    for (int turn = 0; turn < 4; turn++) {
        void *first = malloc(100 * MIB), *second = malloc(100 * MIB);
        CHECK(first && second);
        free(first);
        free(second);
    }
    CHECK(aligned_alloc(2 * MIB, 260 * MIB));
}

#define LIMIT (48 * MIB)

/* Fill the limit with ever larger blocks, of which some survive to keep their segments alive. */
static void press_on_the_limit(void) {
    size_t before = resident();
    for (size_t size = 300; size < LIMIT; size *= 5) {
        void *list = NULL;
        size_t taken = 0;
        for (void **block; (block = malloc(size)); taken += size) {
            memset(block, 1, size);
            if (taken / size % 16 == 15)
                continue;
            *block = list;
            list = block;
        }
        CHECK(errno == ENOMEM && (size > 300 || taken > LIMIT / 4 * 3));
        CHECK_AT_MOST(resident() - before, LIMIT + MIB);
        free_list(list);
    }
}

/* env: LIMIT=48M HUGE_PAGES=on */
CASE(the_limit_holds_with_huge_pages) {
    prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0);
    press_on_the_limit();
}

/* env: LIMIT=48M */
CASE(the_limit_holds_under_mlockall) {
    if (mlockall(MCL_CURRENT | MCL_FUTURE) != 0)
        skip("mlockall is not allowed");
    void *probe = mmap(NULL, 2 * LIMIT, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (munmap(probe, 2 * LIMIT) != 0)
        skip("RLIMIT_MEMLOCK is too low");
    press_on_the_limit();
}
