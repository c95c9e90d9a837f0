/* leaks.c: programs that lose blocks, or only seem to. Each lost block has a telling size. */
#include "../drop_in/cases.h"

#include <semaphore.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

static void *volatile global;
static __thread void *volatile per_thread;
static sem_t ready;

static void lose_large(void) { global = filled(5000, 1); }

static void lose_small(void) { global = filled(10, 1); }

static void **chain(size_t blocks, size_t size) {
    void **head = NULL;
    while (blocks--) {
        void **block = filled(size, 0);
        *block = head;
        head = block;
    }
    return head;
}

CASE(two_sites) {
    for (int i = 0; i < 3; i++)
        lose_small();
    lose_large();
    global = NULL;
    puts("buffered output");
}

CASE(in_a_local_variable) {
    void *volatile locals[64];
    for (size_t i = 0; i < COUNT_OF(locals); i++)
        locals[i] = filled(7, 1);
}

CASE(of_every_size) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        global = malloc(sizes[i]);
    global = NULL;
}

CASE(of_every_function) {
    void *aligned;
    global = calloc(3, 5);
    global = realloc(malloc(1), 100);
    global = realloc(realloc(malloc(MIB), 2 * MIB), 1000);
    global = strdup("four");
    CHECK(posix_memalign(&aligned, 4096, 30) == 0);
    global = NULL;
}

CASE(a_long_chain) { CHECK(chain(20000, 16)); }

CASE(a_cycle) {
    void **head = chain(2, 24);
    *(void **)*head = head;
}

CASE(behind_a_freed_block) {
    for (size_t i = 2; i < COUNT_OF(sizes); i++) {
        void **holder = malloc(sizes[i]);
        holder[20] = holder[sizes[i] / sizeof *holder / 2] = filled(11, 1);
        free(holder);
    }
}

static void *lose_in_a_thread(void *unused) {
    void *volatile local = filled(13, 1);
    per_thread = NULL;
    return local ? unused : NULL;
}

CASE(in_a_thread_that_ended) { join(start_thread(lose_in_a_thread, NULL, STACK)); }

CASE(kept_by_globals) {
    static char *volatile inside, *volatile empty;
    global = chain(20000, 16);
    per_thread = filled(100, 1);
    inside = (char *)filled(100, 1) + 50;
    empty = malloc(0);
    pthread_key_t key;
    CHECK(inside && empty && !pthread_key_create(&key, NULL));
    CHECK(!pthread_setspecific(key, filled(100, 1)));
}

CASE(kept_by_a_mapping) {
    void **page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    page[7] = filled(100, 1);
    CHECK(mprotect(page, 4096, PROT_READ) == 0);
}

CASE(kept_by_the_end_of_a_huge_block) {
    void **huge = global = malloc(40 * MIB);
    huge[40 * MIB / sizeof *huge - 1] = filled(100, 1);
}

CASE(kept_by_the_caller_of_exit) {
    void *volatile local = filled(100, 1);
    exit(local == NULL);
}

static void free_global(void) { free((void *)~(uintptr_t)global); }

CASE(freed_at_exit) {
    global = (void *)~(uintptr_t)filled(100, 1);
    atexit(free_global);
}

static void *hold_and_wait(void *deaf) {
    sigset_t all;
    sigfillset(&all);
    if (deaf)
        pthread_sigmask(SIG_BLOCK, &all, NULL);
    void *volatile local = filled(100, 1);
    per_thread = filled(100, 1);
    sem_post(&ready);
    while (local)
        pause();
    return NULL;
}

/* Without optimisation gcc obeys the keyword, so the only pointer is in a register. */
static void *hold_in_a_register(void *unused) {
    register void *block = malloc(100);
    explicit_bzero(__builtin_alloca(4096), 4096);
    sem_post(&ready);
    for (;;)
        __asm__ volatile("" : "+r"(block));
    return unused;
}

static void *allocate_for_ever(void *unused) {
    sem_post(&ready);
    for (unsigned seed = 0;; seed++)
        churn(seed, 100);
    return unused;
}

static void start_and_wait(void *(*body)(void *), void *argument) {
    sem_init(&ready, 0, 0);
    start_thread(body, argument, STACK);
    sem_wait(&ready);
}

CASE(kept_by_waiting_threads) {
    start_and_wait(hold_and_wait, NULL);
    start_and_wait(hold_and_wait, &ready);
}

CASE(kept_by_running_threads) {
    start_and_wait(hold_in_a_register, NULL);
    start_and_wait(allocate_for_ever, NULL);
    start_and_wait(allocate_for_ever, NULL);
    usleep(20000);
}

CASE(beside_a_protected_page) {
    global = aligned_alloc(65536, 65536);
    memset(global, 1, 65536);
    CHECK(mprotect(global, 65536, PROT_NONE) == 0);
}

CASE(after_closing_stderr) {
    lose_small();
    global = NULL;
    close(STDERR_FILENO);
    CHECK(open("data", O_WRONLY | O_CREAT, 0600) == STDERR_FILENO);
}

CASE(in_a_child) {
    if (fork() == 0) {
        lose_small();
        global = NULL;
        return;
    }
    CHECK(wait(NULL) > 0);
}

/* Since Linux 6.13 a guard need not be a mapping. Before that, these two cases get a mapping. */
static void install_guard(char *page) {
    enum { GUARD_INSTALL = 102 };
    size_t bytes = (size_t)getpagesize();
    CHECK(madvise(page, bytes, GUARD_INSTALL) == 0 || mprotect(page, bytes, PROT_NONE) == 0);
}

CASE(beside_an_installed_guard) { install_guard(global = aligned_alloc(65536, 65536)); }

static void lose_far_down(void) {
    void *volatile locals[4096];
    locals[0] = filled(17, 1);
}

static void *lose_and_wait(void *unused) {
    lose_far_down();
    return hold_and_wait(unused);
}

/* As glibc lays stacks out since 2.42. The lowest is data here, as that of an ended thread is. */
CASE(on_stacks_that_share_a_mapping) {
    char *stacks = mmap(NULL, 4 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(stacks, MIB, PROT_NONE) == 0);
    *(void **)(stacks + MIB) = filled(100, 1);
    sem_init(&ready, 0, 0);
    for (char *stack = stacks + 2 * MIB; stack < stacks + 4 * MIB; stack += MIB) {
        pthread_t thread;
        pthread_attr_t attributes;
        install_guard(stack);
        pthread_attr_init(&attributes);
        pthread_attr_setstack(&attributes, stack, MIB);
        CHECK(pthread_create(&thread, &attributes, lose_and_wait, NULL) == 0);
        sem_wait(&ready);
    }
}

static void lose_a_holder(void) {
    void **holder = malloc(40);
    *holder = filled(50, 1);
}

CASE(known_and_unknown) {
    lose_a_holder();
    lose_small();
    global = NULL;
}
