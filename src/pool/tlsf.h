/* tlsf.h: the free lists of two-level segregated fit, and the splitting and merging of blocks.
 * The public pool and the heap's arenas are both built on it. No lock, no system call, no libc.
 *
 * A free block is filed by its power of two (the row) and by which 32nd of that it falls in (the
 * list). Two levels of bitmap find the next list with a block in two bit scans.
 *
 * True between calls, and checked by tm_tlsf_verify_run() and tm_tlsf_verify_lists():
 *   - blocks tile each run, with no gap and no overlap;
 *   - two free blocks never touch, and every free block is in the list for its size;
 *   - a bit is set exactly when its list or row holds a block.
 *
 * Sizes here are whole block sizes, from tm_block_size_for(). Every function but the two checks
 * runs in constant time. */
#ifndef TM_POOL_TLSF_H
#define TM_POOL_TLSF_H

#include "block.h"

enum {
    TM_LIST_BITS = 5,
    TM_LISTS = 1 << TM_LIST_BITS,
    TM_FIRST_ROW_BITS = TM_LIST_BITS + 4, /* row 0 has a list for each size below 512 */
};

struct tm_tlsf_row {
    uint32_t filled; /* bit i: heads[i] is not NULL */
    char *heads[TM_LISTS];
};

/* All zeros, with rows, row_count and key filled in, is an empty set of lists. */
struct tm_tlsf {
    size_t filled; /* bit i: rows[i].filled is not 0 */
    struct tm_tlsf_row *rows;
    size_t row_count;
    uintptr_t key; /* from tm_tlsf_key(); links are stored XORed with it */
    size_t free_bytes;
};

/* The low bits make a zero, a pointer or a small number written over a link decode misaligned. */
TM_INLINE uintptr_t tm_tlsf_key(uintptr_t secret) { return (secret & ~(uintptr_t)15) | 11; }

/* How many rows it takes to file a block of this size. */
TM_INLINE size_t tm_tlsf_rows_for(size_t size) {
    return size >> TM_FIRST_ROW_BITS ? tm_log2(size) - TM_FIRST_ROW_BITS + 2 : 1;
}

/* Make run one free block. The word before run.first becomes its tag. */
void tm_tlsf_add(struct tm_tlsf *tlsf, struct tm_run run);

/* Take a run that is one free block out of the lists again. */
void tm_tlsf_remove(struct tm_tlsf *tlsf, struct tm_run run);

/* A free block that can serve the request, or NULL. It stays free until tm_tlsf_take(). */
char *tm_tlsf_find(const struct tm_tlsf *tlsf, size_t size, size_t alignment);

/* Where in a free block an aligned block starts. What it leaves in front is nothing, or a block. */
TM_INLINE char *tm_tlsf_place(char *hole, size_t alignment) {
    bool aligned = ((uintptr_t)hole & (alignment - 1)) == 0;
    return aligned ? hole : tm_align_up(hole + TM_BLOCK_MIN, alignment);
}

/* Cut a used block out of the free block hole, at the address from tm_tlsf_place(). */
void tm_tlsf_take(struct tm_tlsf *tlsf, char *hole, char *block, size_t size, size_t type);

/* Free a used block of run. Returns the free block that it has become part of. */
char *tm_tlsf_release(struct tm_tlsf *tlsf, struct tm_run run, char *block);

/* Whether the free block after a used one, if any, lets it grow to size; and growing it. */
bool tm_tlsf_can_grow(struct tm_run run, const char *block, size_t size);
void tm_tlsf_grow(struct tm_tlsf *tlsf, char *block, size_t size);

/* Cut a used block down to size. Returns the rest as a used block of type 0, or NULL if the rest
 * would be too small for a block. */
char *tm_tlsf_split(char *block, size_t size);

/* Make one used block of a used block and the used one after it. Returns the first. */
char *tm_tlsf_join(char *block);

/* Checking comes in two parts: each run adds its free blocks to a tally, and then the lists must
 * hold exactly those. holds() says whether a pointer passes tm_run_holds() for one of the runs. */
struct tm_tlsf_tally {
    size_t blocks, bytes;
};
bool tm_tlsf_verify_run(struct tm_run run, struct tm_tlsf_tally *tally);
bool tm_tlsf_verify_lists(const struct tm_tlsf *tlsf, struct tm_tlsf_tally tally,
                          bool (*holds)(const void *context, const char *block),
                          const void *context);

#endif
