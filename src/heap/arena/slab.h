/* slab.h: a slab is an aligned pool block, cut into equal slots that have no headers.
 *
 *   | slot 0 | slot 1 | ... | bitmap word 1 | bitmap word 0 | struct tm_slab | next block's tag
 *
 * Slabs belong to arenas, not to threads, and the caller holds the arena's lock. Which slots are
 * free is in the bitmap alone, so a write into a freed slot steers nothing. A slab with a free slot
 * is in its class's partial or sparse list, and an empty one goes back to the pool at once. */
#ifndef TM_ARENA_SLAB_H
#define TM_ARENA_SLAB_H

#include "heap/arena/blocks.h"

struct tm_slab {
    struct tm_link link;
    uint32_t reciprocal; /* of slot_size */
    uint16_t slot_size, slots;
    uint16_t used;  /* slots that are out, in the program or in a cache */
    uint16_t words; /* bit w: bitmap word w has a free slot */
    uint8_t size_class;
    bool sparse; /* which list it is in, if any */
};

/* The slab around p, given its kind or class. */
TM_INLINE char *tm_slab_start(const void *p, unsigned kind) {
    return tm_align_down(p, tm_slab_bytes(kind));
}

TM_INLINE struct tm_slab *tm_slab_of(const void *p, unsigned kind) {
    return (struct tm_slab *)(tm_slab_start(p, kind) + tm_slab_bytes(kind) - sizeof(uint64_t) -
                              tm_round_up(sizeof(struct tm_slab), sizeof(uint64_t)));
}

/* Division by a slot size as one multiplication: offset * reciprocal has the quotient in its high
 * half. */
TM_INLINE uint32_t tm_reciprocal(uint32_t size) { return UINT32_MAX / size + 1; }

/* Bit i of word w is set while slot 64 * w + i is free. */
TM_INLINE uint64_t *tm_slab_word(struct tm_slab *slab, size_t word) {
    return (uint64_t *)slab - 1 - word;
}

/* The end of the granule, which for most blocks is their slab's header and bitmap. */
TM_INLINE void tm_slab_prefetch(const void *block) {
    const char *end = tm_align_down(block, TM_GRANULE) + TM_GRANULE;
    __builtin_prefetch(end - TM_CACHE_LINE, 1);
    __builtin_prefetch(end - (size_t)2 * TM_CACHE_LINE, 1);
}

/* Add an empty slab to a class's partial list. False if the arena has no room within reach. */
bool tm_slab_create(struct tm_arena *arena, unsigned size_class, enum tm_reach reach);

/* Take up to count free slots of a class, each with its mark. The lowest address comes last. */
unsigned tm_slab_take(struct tm_arena *arena, unsigned size_class, void **blocks, unsigned count);

/* Put back blocks[0] and those right after it that are in the same slab. Returns how many. */
unsigned tm_slab_put(struct tm_segment *segment, unsigned kind, void *const *blocks,
                     unsigned count);

/* Whether so many slabs are nearly empty that their free slots would do more good in the pool. */
bool tm_slab_many_sparse(const struct tm_arena *arena);

/* Turn a sparse slab's used slots into pool blocks, in place, and free the rest of it. A slab that
 * cannot be dissolved leaves the sparse list all the same. False if there is no sparse slab. */
bool tm_slab_dissolve_one(struct tm_arena *arena);

#endif
