/* faults.c: misuse for the checking mode to name. Each case prints the block's address first. */
#include "../drop_in/cases.h"

#include <signal.h>
#include <sys/wait.h>

static size_t size_asked(void) { return strtoul(getenv("SIZE"), NULL, 10); }

static volatile char *obtain(void) {
    char *block = filled(size_asked(), 1);
    dprintf(STDOUT_FILENO, "%p\n", (void *)block);
    return block;
}

static volatile char *discard(volatile char *block) {
    volatile uintptr_t address = (uintptr_t)block;
    free((void *)block);
    return (volatile char *)address;
}

/* After these the program ends without the search at exit. */
CASE(overflow_then_free) {
    volatile char *block = obtain();
    block[size_asked()] = 0;
    discard(block);
    _exit(0);
}

CASE(overflow_then_realloc) {
    volatile char *block = obtain();
    block[size_asked()] = 0;
    _exit(!realloc((void *)block, size_asked() + 1));
}

CASE(overflow_past_the_canary) {
    volatile char *block = obtain();
    for (size_t i = 0; i < size_asked() + 64; i++)
        block[i] = 'x';
    discard(block);
    _exit(0);
}

CASE(write_after_free_then_churn) {
    discard(obtain())[size_asked() - 1] ^= 1;
    churn(1, 20000);
    _exit(0);
}

CASE(write_after_realloc) {
    volatile char *volatile block = obtain();
    CHECK(realloc((void *)block, 3 * size_asked() + 100));
    block[size_asked() - 1] ^= 1;
}

CASE(overflow_then_exit) { obtain()[size_asked()] = 0; }

CASE(overflow_then_signal) {
    obtain()[size_asked()] = 0;
    raise(SIGTERM);
}

CASE(write_after_free_then_exit) { discard(obtain())[size_asked() - 1] ^= 1; }

CASE(double_free) {
    volatile char *block = discard(obtain());
    churn(1, 100);
    discard(block);
}

CASE(read_after_free) { CHECK(discard(obtain())[size_asked() - 1] == (char)0xDF); }

/* What is held back gives way before an allocation fails. */
CASE(under_a_limit) {
    for (int i = 0; i < 100; i++)
        free(filled(MIB, 1));
}

static void *churn_for_ever(void *seed) {
    for (;;)
        churn((unsigned)(uintptr_t)seed, 1000);
    return NULL;
}

CASE(correct_threads_at_exit) {
    for (uintptr_t i = 0; i < 3; i++)
        start_thread(churn_for_ever, (void *)i, STACK);
    churn(9, 5000);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        char *block = malloc(sizes[i]);
        memset(block, 1, malloc_usable_size(block));
        free(block);
    }
}

static void *allocate_for_ever(void *unused) {
    for (;;)
        free(malloc(8));
    return unused;
}

/* Some forks catch the other thread between a block and its canary. */
CASE(children_of_a_busy_parent) {
    start_thread(allocate_for_ever, NULL, STACK);
    for (int i = 0, status; i < 20; i++) {
        if (fork() == 0)
            return;
        CHECK(wait(&status) > 0 && status == 0);
    }
}
