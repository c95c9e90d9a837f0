/* pool.h: two-level segregated fit (TLSF) over memory that the caller supplies.
 *
 * A pool takes no lock, makes no system call and leaves errno alone: one thread uses it at a time.
 * Blocks are aligned to 16 bytes and carry one word of overhead. A pool needs no destruction. */
#ifndef TMMALLOC_POOL_H
#define TMMALLOC_POOL_H

#include "base.h"

TM_BEGIN_DECLS

typedef struct tm_pool tm_pool;

/* Make a pool inside memory, which may have any alignment and must stay in place.
 *
 * Errors: NULL if memory is NULL or too small for the pool's lists and one block.
 * Cost:   O(log bytes). */
TM_API tm_pool *tm_pool_create(void *memory, size_t bytes);

/* Give pool further memory. No block spans two pieces of memory.
 *
 * Errors: false if memory is NULL, too small for one block, or overlaps what the pool has.
 * Cost:   linear in the number of pieces. */
TM_API bool tm_pool_add(tm_pool *pool, void *memory, size_t bytes);

/* Allocate size bytes. A size of 0 gives a block of its own.
 *
 * Errors: NULL if no free block is known to fit. One that is a sixteenth larger always is.
 * Cost:   O(1). */
TM_API TM_ALLOCATES void *tm_pool_alloc(tm_pool *pool, size_t size);

/* Allocate size bytes at a multiple of alignment, which is any power of two.
 *
 * Errors: NULL for another alignment, or if no free block is known to fit.
 * Cost:   O(1). */
TM_API TM_ALLOCATES void *tm_pool_aligned_alloc(tm_pool *pool, size_t alignment, size_t size);

/* Resize block: in place when it shrinks or the next block is free, and by moving it otherwise.
 *
 * Contract: a NULL block allocates. A size of 0 frees block and returns NULL.
 * Errors:   NULL if there is no room; block is then intact. Misuse is as for tm_pool_free().
 * Cost:     O(1), plus the copy if the block moves. */
TM_API TM_MUST_USE void *tm_pool_realloc(tm_pool *pool, void *block, size_t size);

/* Free block and merge it with its free neighbours. NULL is accepted.
 *
 * Errors: a double free, a misaligned pointer or a smashed boundary tag stops the program.
 * Cost:   O(1). */
TM_API void tm_pool_free(tm_pool *pool, void *block);

/* The bytes of block that may be used: at least what was asked for, and 0 for NULL.
 *
 * Errors: misuse is as for tm_pool_free().
 * Cost:   O(1). */
TM_API size_t tm_pool_usable_size(const tm_pool *pool, const void *block);

/* Called for each block of a walk. Return false to stop. It must not change the pool. */
typedef bool tm_pool_visitor(void *block, size_t size, bool used, void *context);

/* Visit every block, used and free, in address order within each piece of memory.
 *
 * Returns: true if every block was visited, false if visit stopped the walk or a tag is damaged.
 * Cost:    linear in the number of blocks. */
TM_API bool tm_pool_walk(const tm_pool *pool, tm_pool_visitor *visit, void *context);

/* Sizes are usable bytes. Later releases may add fields at the end. */
typedef struct tm_pool_stats {
    size_t used_bytes, used_blocks;
    size_t free_bytes, free_blocks;
    size_t largest_free;
} tm_pool_stats;

/* Fill stats, whose size is given as sizeof *stats.
 *
 * Errors: false if a tag is damaged; the figures then cover the blocks before it.
 * Cost:   linear in the number of blocks. */
TM_API bool tm_pool_get_stats(const tm_pool *pool, tm_pool_stats *stats, size_t stats_size);

/* Whether every invariant of pool holds. It follows no pointer that it has not checked first.
 *
 * Errors: none: a damaged pool gives false.
 * Cost:   linear in the number of blocks times the number of pieces. */
TM_API bool tm_pool_verify(const tm_pool *pool);

TM_END_DECLS

#endif
