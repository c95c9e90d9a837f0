/* threads.c: threads, fork and exit. */
#include <limits.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/wait.h>

#include "cases.h"

static void *churn_briefly(void *seed) {
    churn((unsigned)(uintptr_t)seed, 2000);
    return NULL;
}

/* Blocks pass between threads through these slots. */
static void *_Atomic shared[256];

static void trade(unsigned *seed) {
    size_t size = 1 + (size_t)rand_r(seed) % ((size_t)32 << rand_r(seed) % 13);
    char *block = malloc(size);
    CHECK(block);
    *block = 1;
    free(atomic_exchange(&shared[rand_r(seed) % (int)COUNT_OF(shared)], block));
}

static _Noreturn void *trade_forever(void *number) {
    for (unsigned seed = (unsigned)(uintptr_t)number;;)
        trade(&seed);
}

static void start_traders(void) {
    for (uintptr_t i = 0; i < 3; i++)
        start_thread(trade_forever, (void *)i, STACK);
}

static void await_success(pid_t child) {
    int how;
    CHECK(waitpid(child, &how, 0) == child && WIFEXITED(how) && WEXITSTATUS(how) == 0);
}

static void *call_everything(void *unused) {
    churn(1, 20000);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        free(realloc(calloc(1, sizes[i]), 2 * sizes[i]));
        free(memalign(64 * KIB, sizes[i]));
    }
    malloc_trim(0);
#ifdef __GLIBC__
    mallinfo2();
#endif
    return unused;
}

CASE(calls_fit_the_smallest_stack) {
    join(start_thread(call_everything, NULL, (size_t)PTHREAD_STACK_MIN));
}

static pthread_key_t key;

/* Its value counts the rounds of destructors; an odd start keeps quiet until the last one. */
static void destructor(void *value) {
    uintptr_t round = (uintptr_t)value / 2, quiet = (uintptr_t)value % 2;
    if (!quiet || round == PTHREAD_DESTRUCTOR_ITERATIONS)
        churn((unsigned)round, 150);
    if (round < PTHREAD_DESTRUCTOR_ITERATIONS)
        pthread_setspecific(key, (char *)value + 2);
}

static void *arm_destructor(void *value) {
    pthread_setspecific(key, value);
    return NULL;
}

static void exit_many_threads(uintptr_t quiet) {
    CHECK(pthread_key_create(&key, destructor) == 0);
    size_t before = 0;
    for (int i = 0; i < 4500; i++) {
        join(start_thread(arm_destructor, (void *)(2 + quiet), STACK));
        if (i == 500) {
            malloc_trim(0);
            before = resident();
        }
    }
    malloc_trim(0);
    CHECK_AT_MOST(resident(), before + MIB);
}

CASE(thread_destructors_leak_nothing) { exit_many_threads(0); }

CASE(a_first_call_from_the_last_destructor_leaks_nothing) { exit_many_threads(1); }

CASE(the_child_of_a_busy_parent_works) {
    start_traders();
    for (unsigned i = 0; i < 28; i++) {
        void *inherited = filled(sizes[i % (COUNT_OF(sizes) - 1)], 1);
        pid_t child = fork();
        if (child == 0) {
            free(inherited);
            for (size_t slot = 0; slot < COUNT_OF(shared); slot++)
                free(atomic_exchange(&shared[slot], NULL));
            churn(i, 2000);
            malloc_trim(0);
            pthread_t thread = start_thread(churn_briefly, NULL, STACK);
            churn(i, 2000);
            join(thread);
            exit(0);
        }
        free(inherited);
        await_success(child);
    }
}

/* Not by a join: musl 1.2.3 never wakes a thread that joins the one which forked. */
static _Noreturn void *outlive_first_thread(void *unused) {
    (void)unused;
    for (char text[512] = ""; !strstr(text, "State:\tZ"); usleep(1000)) {
        int file = open("/proc/self/status", O_RDONLY);
        CHECK(read(file, text, sizeof text - 1) > 0);
        close(file);
    }
    churn(2, 2000);
    _exit(0);
}

static void *fork_and_end_first(void *unused) {
    churn(1, 2000);
    pid_t child = fork();
    if (child == 0) {
        alarm(100);
        start_thread(outlive_first_thread, NULL, STACK);
    } else {
        await_success(child);
    }
    return unused;
}

CASE(the_thread_that_forked_may_end_first) { join(start_thread(fork_and_end_first, NULL, STACK)); }

static int handler_sets, handler_calls;

static void allocating_handler(void) { churn((unsigned)++handler_calls, 300); }

static void register_handlers(void) {
    handler_sets++;
    pthread_atfork(allocating_handler, allocating_handler, allocating_handler);
}

/* glibc runs it before any constructor, so these handlers are older than the library's own. */
__attribute__((section(".preinit_array"), used)) static void (*early)(void) = register_handlers;

CASE(fork_handlers_may_allocate) {
    register_handlers();
    start_traders();
    for (int i = 1; i <= 30; i++) {
        pid_t child = fork();
        CHECK(handler_calls == 2 * handler_sets * i);
        if (child == 0)
            _exit(0);
        await_success(child);
    }
}

static void allocate_at_exit(void) { churn(1, 5000); }

CASE(exit_while_threads_allocate) {
    for (int i = 0; i < 20; i++) {
        pid_t child = fork();
        if (child == 0) {
            atexit(allocate_at_exit);
            start_traders();
            usleep(2000);
            exit(0);
        }
        await_success(child);
    }
}

static sem_t stopped;

static _Noreturn void stop_for_good(int signal_number) {
    (void)signal_number;
    sem_post(&stopped);
    for (;;)
        pause();
}

static void mask_alarm(int how) {
    sigset_t alarm_only;
    sigemptyset(&alarm_only);
    sigaddset(&alarm_only, SIGALRM);
    pthread_sigmask(how, &alarm_only, NULL);
}

static _Noreturn void *trade_until_alarm(void *number) {
    mask_alarm(SIG_UNBLOCK);
    ualarm(500, 0);
    trade_forever(number);
}

/* Traders spend most of their time inside the heap, so many are stopped there. A wait would hang.
 */
CASE(stopped_threads_block_nobody) {
    sem_init(&stopped, 0, 0);
    signal(SIGALRM, stop_for_good);
    mask_alarm(SIG_BLOCK);
    for (unsigned i = 0, seed = 0; i < 200; i++) {
        start_thread(trade_until_alarm, (void *)(uintptr_t)i, STACK);
        CHECK(sem_wait(&stopped) == 0);
        for (int step = 0; step < 2000; step++)
            trade(&seed);
    }
    malloc_trim(0);
    pid_t child = fork();
    if (child == 0)
        _exit(!malloc(MIB));
    await_success(child);
}

/* 64 MiB, as a list of blocks of one size. */
static void *list_of(size_t size) {
    void *list = NULL;
    for (size_t total = 0; total < 64 * MIB; total += size) {
        void **block = filled(size, 1);
        *block = list;
        list = block;
    }
    return list;
}

static void *left_by_sleeper;

static _Noreturn void *allocate_and_sleep(void *size) {
    left_by_sleeper = list_of((size_t)size);
    stop_for_good(0);
}

static void reuse_after_sleeper(size_t size) {
    sem_init(&stopped, 0, 0);
    start_thread(allocate_and_sleep, (void *)size, STACK);
    CHECK(sem_wait(&stopped) == 0);
    size_t before = resident();
    for (void *block = left_by_sleeper, *next; block; block = next) {
        next = *(void **)block;
        free(block);
    }
    list_of(size);
    CHECK_AT_MOST(resident(), before + 16 * MIB);
}

CASE(small_blocks_of_a_sleeper_are_reused) { reuse_after_sleeper(64); }

CASE(large_blocks_of_a_sleeper_are_reused) { reuse_after_sleeper(20000); }
