/* lifetime.h: what the tests of heaps, regions, object pools and epochs share. */
#ifndef TM_TESTS_LIFETIME_H
#define TM_TESTS_LIFETIME_H

#include "pool/annotate.h"
#include "tmmalloc.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/stats.h"
#include "unit.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#define assert_fails(call, error)                                                                  \
    do {                                                                                           \
        errno = 0;                                                                                 \
        assert_false(call);                                                                        \
        assert_int_equal(errno, error);                                                            \
    } while (0)

static inline size_t random_below(uint64_t *seed, size_t bound) {
    *seed = *seed * 6364136223846793005U + 1442695040888963407U;
    return (size_t)(*seed >> 33) % bound;
}

/* A size below 2^bits, every power of two about equally likely. */
static inline size_t random_size(uint64_t *seed, size_t bits) {
    return random_below(seed, (size_t)2 << random_below(seed, bits));
}

/* The model of a live block: it keeps what was written to it. */
struct filled {
    unsigned char *bytes;
    size_t size;
    unsigned char value;
};

static inline struct filled fill(void *block, size_t size, size_t alignment, uint64_t *seed) {
    assert_non_null(block);
    assert_int_equal((uintptr_t)block % alignment, 0);
    unsigned char value = (unsigned char)random_below(seed, 256);
    return (struct filled){memset(block, value, size), size, value};
}

static inline bool is_intact(struct filled block) {
    return !block.size ||
           (block.bytes[0] == block.value && !memcmp(block.bytes, block.bytes + 1, block.size - 1));
}

static inline tm_stats stats_of(tm_heap *heap) {
    tm_stats stats;
    tm_get_stats(heap, &stats, sizeof stats);
    return stats;
}

static inline int make_heap(void **state) { return !(*state = tm_heap_create()); }
static inline int destroy_heap(void **state) { return tm_heap_destroy(*state), 0; }

/* A test whose *state is a new heap. */
#define test_with_heap(test) cmocka_unit_test_setup_teardown(test, make_heap, destroy_heap)

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, body, argument), 0);
    return thread;
}

/* Run body(argument) in a child process. Gives its wait status, and in *errors its stderr. */
static inline int run_in_child(bool (*body)(void *), void *argument, const char **errors) {
    int saved = capture_begin(), status = -1;
    pid_t child = fork();
    if (child == 0) {
        (void)signal(SIGSEGV, SIG_DFL);
        _exit(!body(argument));
    }
    waitpid(child, &status, 0);
    *errors = capture_end(saved);
    return status;
}

#ifdef TM_ASAN
#define assert_hidden(address) assert_true(__asan_address_is_poisoned(address))

static inline bool write_byte(void *address) { return (*(volatile char *)address = 1) != 0; }

static inline void assert_write_is_reported(void *address) {
    const char *errors;
    assert_int_not_equal(run_in_child(write_byte, address, &errors), 0);
    assert_contains(errors, "AddressSanitizer: use-after-poison");
}
#else
#define assert_hidden(address) ((void)(address))
#endif

#endif
