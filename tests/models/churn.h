/* churn.h: a mixed load for any number of threads, in which each frees what others allocated. */
#ifndef TM_TESTS_CHURN_H
#define TM_TESTS_CHURN_H

#include "stream.h"
#include "tmmalloc.h"

#include <stdatomic.h>

enum { CHURNED = 1024 };

/* Blocks that all churning threads share. Each exchange both publishes one and receives one. */
static void *_Atomic churned[CHURNED];

/* A test may wrap each call that churn() makes, given the size of the blocks that it makes or
 * frees.
 */
#ifndef OBSERVED
#define OBSERVED(name, bytes, call) (call)
#endif

/* Put a new block of up to 2^bits bytes in the table, and resize and free the one it replaces. */
static inline void churn(struct stream *stream, unsigned bits) {
    unsigned how = next_byte(stream);
    size_t size = next_size(stream, how < 32 || bits < 11 ? bits : 11) + 1;
    char *block;
    if (how % 8 == 0)
        OBSERVED(CALLOC, size, block = tm_calloc(1, size));
    else if (how % 8 == 1)
        OBSERVED(ALIGNED_ALLOC, size, block = tm_aligned_alloc((size_t)32 << how / 8 % 10, size));
    else
        OBSERVED(MALLOC, size, block = tm_malloc(size));
    REQUIRE(block);
    block[0] = block[size - 1] = 'x';
    block = atomic_exchange_explicit(&churned[next_below(stream, CHURNED)], block,
                                     memory_order_acq_rel);
    if (block && how % 8 == 2)
        OBSERVED(REALLOC, size + tm_usable_size(block), block = tm_realloc(block, size));
    REQUIRE(!block || block[0] == 'x');
    OBSERVED(FREE, tm_usable_size(block), tm_free(block));
}

static inline void clear_churned(void) {
    for (size_t i = 0; i < CHURNED; i++) {
        void *block = atomic_exchange(&churned[i], NULL);
        OBSERVED(FREE, tm_usable_size(block), tm_free(block));
    }
}

#endif
