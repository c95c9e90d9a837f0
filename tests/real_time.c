/* real_time.c: workers that count their page faults, from before their first allocation on.
 *
 * Arguments: "filter" puts each under a seccomp filter too, "call" makes the reserve in a heap that
 * has a history, and "run-out" also asks for more than there is. */
#include "models/churn.h"
#include "tmmalloc/object_pool.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)

enum { WORKERS = 4, NO_SECCOMP_STATUS = 77 };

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
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        _exit(NO_SECCOMP_STATUS);
}

static long page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_minflt + usage.ru_majflt;
}

static __attribute__((noinline)) void touch_stack(void) {
    volatile char stack[32 << 10];
    for (size_t i = 0; i < sizeof stack; i += 256)
        stack[i] = 0;
}

static bool filtered, runs_out;
static _Atomic long faults_taken;

static void use_huge_blocks(void) {
    char *huge = calloc(1, 32 * MIB);
    REQUIRE(huge && (huge = realloc(huge, 33 * MIB)));
    for (size_t at = 0; at < 33 * MIB; at += 4096)
        huge[at] = 'x';
    free(huge);
    REQUIRE(!runs_out || (!malloc(1024 * MIB) && errno == ENOMEM));
}

static void use_the_layers_above(void) {
    void **list = NULL;
    for (size_t i = 0; i < 2000; i++) {
        void **node = tm_rc_new_refs(1 + i % 50);
        node[0] = list;
        list = node;
    }
    REQUIRE(tm_rc_share(list) == 0);
    tm_rc_release(list);
    tm_heap *heap = tm_heap_create();
    tm_region *region = tm_region_create_in(heap);
    tm_object_pool *pool = tm_object_pool_create(heap, 1000, 8, 0);
    for (size_t i = 0; i < 2000; i++)
        memcpy(tm_region_alloc(region, 1000), tm_object_pool_alloc(pool), 1000);
    tm_heap_destroy(heap);
}

static void *work(void *seed) {
    struct stream stream = seeded_stream((uintptr_t)seed, 300000);
    touch_stack();
    if (filtered)
        forbid_system_calls();
    long before = page_faults();
    for (unsigned turn = 0; stream.left; turn++) {
        churn(&stream, 19);
        if (turn % 32768 == 0) {
            use_huge_blocks();
            use_the_layers_above();
        }
    }
    faults_taken += page_faults() - before;
    syscall(SYS_exit, 0); /* libc's way out takes other system calls */
    return NULL;
}

static void reserve_after_a_history(void) {
    static void *blocks[2000];
    for (size_t i = 0; i < 2000; i++)
        blocks[i] = malloc(3000);
    for (size_t i = 0; i < 2000; i++)
        free(i % 100 ? blocks[i] : NULL);
    tm_trim();
    REQUIRE(tm_reserve(512 * MIB) == 0);
}

int main(int argc, char **argv) {
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    while (--argc) {
        filtered |= strcmp(argv[argc], "filter") == 0;
        runs_out |= strcmp(argv[argc], "run-out") == 0;
        if (strcmp(argv[argc], "call") == 0)
            reserve_after_a_history();
    }
    clear_churned(); /* this program's own data must not fault either */
    faults_taken = 0;
    pthread_t workers[WORKERS];
    for (uintptr_t i = 0; i < WORKERS; i++)
        REQUIRE(pthread_create(&workers[i], NULL, work, (void *)i) == 0);
    for (size_t i = 0; i < WORKERS; i++)
        pthread_join(workers[i], NULL);
    printf("%ld page faults\n", faults_taken);
    return 0;
}
