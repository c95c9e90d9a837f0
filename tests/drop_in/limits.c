/* limits.c: resource limits, sandboxes and glibc's tuning calls. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <semaphore.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "cases.h"

/* Allocate blocks until none is left, adding them to *list. Returns their bytes. */
static size_t exhaust(size_t size, void **list) {
    size_t total = 0;
    for (void **block; errno = 0, (block = malloc(size)); total += size) {
        *block = *list;
        *list = block;
    }
    CHECK(errno == ENOMEM);
    return total;
}

static void free_list(void *list) {
    for (void *next; list; list = next) {
        next = *(void **)list;
        free(list);
    }
}

static void limit_address_space(size_t bytes) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){bytes, bytes}) == 0);
}

static void use_most_of(size_t limit) {
    limit_address_space(limit);
    const size_t kinds[] = {64, 3000, 100 * KIB};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        void *list = NULL;
        CHECK_AT_MOST(limit - exhaust(kinds[i], &list), 4 * MIB + limit / 8);
        free_list(list);
        void *huge = malloc(limit * 2 / 3);
        CHECK(huge);
        free(huge);
    }
}

CASE(most_of_a_small_limit_is_usable) { use_most_of(32 * MIB); }

CASE(most_of_a_larger_limit_is_usable) { use_most_of(150 * MIB); }

static sem_t go;

static void *first_call_at_the_limit(void *block) {
    CHECK(sem_wait(&go) == 0);
    errno = 0;
    CHECK(!malloc(64) && errno == ENOMEM);
    free(block);
    return NULL;
}

CASE(a_new_thread_gets_enomem_at_the_limit) {
    sem_init(&go, 0, 0);
    pthread_t thread = start_thread(first_call_at_the_limit, malloc(100), STACK);
    limit_address_space(32 * MIB);
    void *list = NULL;
    for (size_t size = MIB; size >= 16; size /= 2)
        exhaust(size, &list);
    sem_post(&go);
    join(thread);
    free_list(list);
    churn(1, 1000);
}

CASE(mlockall_locks_little) {
    if (mlockall(MCL_CURRENT | MCL_FUTURE) != 0)
        skip("mlockall is not allowed");
    for (size_t size = 8; size < 4 * KIB; size += 8)
        filled(size, 1);
    CHECK_AT_MOST(status("VmLck:"), 8 * MIB);
}

/* A core dump holds the private writable mappings, which VmData adds up, touched or not. */
CASE(a_core_dump_follows_the_memory_in_use) {
    CHECK_AT_MOST(status("VmData:"), 4 * MIB);
    void *list = NULL;
    for (int i = 0; i < 1000; i++) {
        void **block = malloc(200 * KIB);
        CHECK(block);
        *block = list;
        list = block;
    }
    CHECK_AT_MOST(status("VmData:"), 250 * MIB);
    free_list(list);
    malloc_trim(0);
    CHECK_AT_MOST(status("VmData:"), 16 * MIB);
}

CASE(many_large_blocks_need_few_mappings) {
    const size_t count = 200000;
    void **blocks = filled(count * sizeof *blocks, 0);
    if (sizeof(size_t) < 8)
        skip("needs 64-bit addresses");
    for (size_t i = 0; i < count; i++)
        CHECK((blocks[i] = malloc(256 * KIB)));
    for (size_t i = 0; i < count; i += 2)
        free(blocks[i]);
    FILE *maps = fopen("/proc/self/maps", "r");
    size_t mappings = 0;
    for (int c; (c = getc(maps)) != EOF;)
        mappings += c == '\n';
    CHECK_AT_MOST(mappings, 16000); /* The kernel's default limit is 65530. */
}

static void allocate_and_touch_a_mixture(size_t bytes_of_each) {
    void *list = NULL;
    for (size_t i = 0; sizes[i] <= MIB; i++) {
        size_t size = sizes[i] + sizeof list;
        for (size_t total = 0; total < bytes_of_each; total += size) {
            void **block = filled(size, 1);
            *block = list;
            list = block;
        }
    }
    free_list(list);
}

#ifdef __GLIBC__

CASE(the_real_time_recipe_prevents_page_faults) {
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1 && mallopt(M_MMAP_MAX, 0) == 1);
    allocate_and_touch_a_mixture(64 * KIB); /* Brings in the code, as mlockall would. */
    free(filled(128 * MIB, 1));
    usleep(1500 * 1000); /* Longer than the usual purge delay. */
    size_t before = page_faults();
    for (int round = 0; round < 3; round++) {
        allocate_and_touch_a_mixture(4 * MIB);
        free(filled(40 * MIB, 1));
    }
    CHECK_AT_MOST(page_faults() - before, 0);
}

/* A block with a mapping of its own starts on a page. Three in a row from a pool do not. */
static bool gets_own_mapping(size_t size) {
    uintptr_t addresses = 0;
    for (int i = 0; i < 3; i++)
        addresses |= (uintptr_t)malloc(size);
    return addresses && addresses % (uintptr_t)getpagesize() == 0;
}

CASE(mallopt_sets_the_mapping_threshold) {
    CHECK(!gets_own_mapping(4 * MIB));
    CHECK(mallopt(M_MMAP_THRESHOLD, 4 << 20) == 1 && gets_own_mapping(4 * MIB));
    CHECK(mallopt(M_MMAP_MAX, 0) == 1 && mallopt(M_MMAP_THRESHOLD, 5 << 20) == 1);
    CHECK(!gets_own_mapping(6 * MIB));
    CHECK(mallopt(M_MMAP_MAX, 65536) == 1 && gets_own_mapping(7 * MIB));
    CHECK(mallopt(M_MMAP_THRESHOLD, -1) == 0 && mallopt(M_ARENA_MAX, 2) == 1);
}

CASE(a_trim_threshold_lets_memory_go_back_again) {
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1 && mallopt(M_TRIM_THRESHOLD, 1 << 17) == 1);
    size_t before = resident();
    free(filled(16 * MIB, 1));
    for (int waits = 0; resident() > before + 8 * MIB; waits++) {
        CHECK(waits < 6000);
        churn(1, 200);
        usleep(10 * 1000);
    }
}

#endif

CASE(trim_says_whether_it_freed_anything) {
    free(filled(MIB, 1));
    CHECK(malloc_trim(0) == 1);
    CHECK(malloc_trim(0) == 0);
}

#define ON_CALL(name, action)                                                                      \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1), BPF_STMT(BPF_RET | BPF_K, action)

/* From now on, any other system call of this thread kills the process with SIGSYS. */
static void enter_sandbox(unsigned on_madvise) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
#ifdef SYS_mmap2
        ON_CALL(mmap2, SECCOMP_RET_ALLOW),
#else
        ON_CALL(mmap, SECCOMP_RET_ALLOW),
#endif
        ON_CALL(munmap, SECCOMP_RET_ALLOW),
        ON_CALL(mremap, SECCOMP_RET_ALLOW),
        ON_CALL(mprotect, SECCOMP_RET_ALLOW),
        ON_CALL(clock_gettime, SECCOMP_RET_ALLOW),
        ON_CALL(madvise, on_madvise),
        ON_CALL(write, SECCOMP_RET_ALLOW),      /* for CHECK */
        ON_CALL(exit_group, SECCOMP_RET_ALLOW), /* to end the case */
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog program = {COUNT_OF(filter), filter};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0)
        skip("seccomp is not available");
}

static _Noreturn void *work_in_sandbox(void *on_madvise) {
    enter_sandbox((unsigned)(uintptr_t)on_madvise);
    churn(1, 100000);
    allocate_and_touch_a_mixture(4 * MIB);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *block = realloc(filled(sizes[i], 0xff), 2 * sizes[i]);
        errno = EDOM;
        free(block);
        CHECK(errno == EDOM);
        malloc_trim(0);
        CHECK(all_bytes_are(calloc(1, sizes[i]), sizes[i], 0));
    }
    _exit(0);
}

CASE(six_system_calls_are_enough) {
    join(start_thread(work_in_sandbox, (void *)SECCOMP_RET_ALLOW, STACK));
}

CASE(madvise_may_be_refused) {
    join(start_thread(work_in_sandbox, (void *)(uintptr_t)(SECCOMP_RET_ERRNO | EPERM), STACK));
}

static void trim_between_live_blocks(size_t size, size_t live_every) {
    size_t count = 64 * MIB / size;
    void **blocks = filled(count * sizeof *blocks, 0);
    size_t before = resident();
    for (size_t i = 0; i < count; i++)
        blocks[i] = filled(size, 1);
    for (size_t i = 0; i < count; i++)
        if (i % live_every != 0)
            free(blocks[i]);
    CHECK(malloc_trim(0) == 1);
    CHECK_AT_MOST(resident(), before + 16 * MIB);
    for (size_t i = 0; i < count; i += live_every)
        CHECK(all_bytes_are(blocks[i], size, 1));
}

CASE(trim_returns_pages_between_large_blocks) { trim_between_live_blocks(20000, 16); }

CASE(trim_returns_pages_between_small_blocks) { trim_between_live_blocks(128, 4096); }

static pthread_barrier_t one_idle;

static _Noreturn void *allocate_and_idle(void *result) {
    *(void **)result = filled(100, 1);
    pthread_barrier_wait(&one_idle);
    for (;;)
        pause();
}

/* With huge pages set to "always", each 2 MiB frame that is touched may become resident. Counting
 * the frames gives the answer for that setting under any setting. The threads start in turn, since
 * one that finds every arena busy rightly makes another. */
CASE(idle_threads_share_huge_pages) {
    void *blocks[128];
    pthread_barrier_init(&one_idle, NULL, 2);
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        start_thread(allocate_and_idle, &blocks[i], STACK);
        pthread_barrier_wait(&one_idle);
    }
    size_t frames = 0;
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        size_t first = 0;
        while ((uintptr_t)blocks[first] / (2 * MIB) != (uintptr_t)blocks[i] / (2 * MIB))
            first++;
        frames += first == i;
    }
    CHECK_AT_MOST(frames, COUNT_OF(blocks) / 8);
    CHECK_AT_MOST(resident(), COUNT_OF(blocks) * 128 * KIB);
}
