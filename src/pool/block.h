/* block.h: a pool block and its boundary tag.
 *
 * A block is named by the address of its first usable byte, a multiple of 16. Its size is the
 * distance to the next block, and its tag is the word before it:
 *
 *   used:  | tag | the program's bytes ...                  | next block's tag
 *   free:  | tag | next link | previous link | ... | size   | next block's tag
 *
 * A run of blocks ends with a sentinel: a used block of size 0.
 *
 * A tag holds the size, scrambled, above four flag bits. Scrambling turns a change to any byte, or
 * data mistaken for a tag, into an absurd size, so one word can be checked on its own. */
#ifndef TM_POOL_BLOCK_H
#define TM_POOL_BLOCK_H

#include "compiler.h"

#define TM_ALIGNMENT ((size_t)16)
#define TM_TAG_BYTES sizeof(size_t)
#define TM_BLOCK_MIN (4 * sizeof(size_t))
/* Far enough below SIZE_MAX that a size plus an alignment plus rounding cannot wrap. */
#define TM_BLOCK_MAX (SIZE_MAX >> 2)

enum {
    TM_TAG_FREE = 1,
    TM_TAG_PREVIOUS_FREE = 2,
    TM_TAG_TYPE = 12, /* two bits for the layer above; 0 in a free block */
    TM_TAG_FLAGS = 15,
};

/* An odd number and its inverse modulo 2^64, and so modulo 2^32. The salt leaves the flags alone.
 */
#define TM_SCRAMBLE ((size_t)0x9E3779B97F4A7C15u)
#define TM_UNSCRAMBLE ((size_t)0xF1DE83E19937733Du)
#define TM_TAG_SALT ((size_t)0x5BD1E995C6A4A790u)
_Static_assert(TM_SCRAMBLE *TM_UNSCRAMBLE == 1, "unscrambling undoes scrambling");

/* Stop the program: "<what> <address>". A hosted build prints that line; a freestanding one traps,
 * unless the firmware defines this function. */
__attribute__((cold)) _Noreturn void tm_pool_fault(const char *what, const void *address);

#define TM_DOUBLE_FREE "double free of"
#define TM_INVALID_POINTER "invalid pointer"
#define TM_SMASHED_TAG "invalid pointer or smashed boundary tag at"
#define TM_SMASHED_LINK "write after free: smashed free-list link at"

/* Relaxed, pairing with nothing: the holder of a used block reads its tag without a lock, while
 * whoever has the pool may flip TM_TAG_PREVIOUS_FREE in the same word. */
TM_INLINE size_t tm_tag(const void *block) {
    return __atomic_load_n((const size_t *)block - 1, __ATOMIC_RELAXED);
}
TM_INLINE void tm_tag_store(void *block, size_t tag) {
    __atomic_store_n((size_t *)block - 1, tag, __ATOMIC_RELAXED);
}

TM_INLINE size_t tm_tag_size(size_t tag) {
    return ((tag & ~(size_t)TM_TAG_FLAGS) ^ TM_TAG_SALT) * TM_UNSCRAMBLE;
}
TM_INLINE void tm_tag_write(void *block, size_t size, size_t flags) {
    tm_tag_store(block, ((size * TM_SCRAMBLE) ^ TM_TAG_SALT) | flags);
}

TM_INLINE size_t tm_block_size(const void *block) { return tm_tag_size(tm_tag(block)); }
TM_INLINE size_t tm_block_usable(const void *block) { return tm_block_size(block) - TM_TAG_BYTES; }
TM_INLINE bool tm_block_is_free(const void *block) { return tm_tag(block) & TM_TAG_FREE; }

/* The size of the free block before this one, kept in that block's last word. */
TM_INLINE size_t *tm_block_footer_before(const void *block) { return (size_t *)block - 2; }

/* The size of the smallest block with this many usable bytes, which are at most TM_BLOCK_MAX. */
TM_INLINE size_t tm_block_size_for(size_t usable) {
    return tm_max(tm_round_up(usable + TM_TAG_BYTES, TM_ALIGNMENT), TM_BLOCK_MIN);
}

/* The blocks from first up to the sentinel. */
struct tm_run {
    char *first, *sentinel;
};

/* Whether a block could start here, and the size in its tag keeps it inside the run. */
TM_INLINE bool tm_run_holds(struct tm_run run, const char *block) {
    if ((uintptr_t)block % TM_ALIGNMENT || block < run.first || block >= run.sentinel)
        return false;
    size_t size = tm_block_size(block);
    return size >= TM_BLOCK_MIN && size <= (size_t)(run.sentinel - block);
}

/* The size of a block that the program claims to hold. Stops the program if its tag disagrees. */
TM_INLINE size_t tm_run_check_used(struct tm_run run, const char *block) {
    if (TM_UNLIKELY(!tm_run_holds(run, block)))
        tm_pool_fault((uintptr_t)block % TM_ALIGNMENT ? TM_INVALID_POINTER : TM_SMASHED_TAG, block);
    if (TM_UNLIKELY(tm_block_is_free(block)))
        tm_pool_fault(TM_DOUBLE_FREE, block);
    return tm_block_size(block);
}

#endif
