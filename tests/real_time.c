/* real_time.c: workers that count their page faults, from before their first allocation on.
 *
 * Arguments: "filter" puts each under a seccomp filter too, "call" makes the reserve in a heap that
 * has a history, and "run-out" also asks for more than there is. */
#include "models/churn.h"
#include "no_kernel.h"
#include "tmmalloc/object_pool.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#define MIB ((size_t)1 << 20)

enum { WORKERS = 4 };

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
