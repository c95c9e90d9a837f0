/* fast.h: the common malloc and free: no lock, no atomic read-modify-write and no call.
 * A miss changes nothing, and the caller goes on to the whole function. */
#ifndef TM_HEAP_FAST_H
#define TM_HEAP_FAST_H

#include "heap/self.h"
#include "pool/annotate.h"

/* Paying first and refunding after a miss is the shorter code. */
TM_INLINE void *tm_fast_refund(size_t weight) {
    __asm__("" : "+m"(tm_self.credit), "+r"(weight));
    tm_self.credit += (ptrdiff_t)(weight + TM_CALL_COST);
    return NULL;
}

TM_INLINE void *tm_fast_pop(size_t size_class, size_t weight, size_t alignment) {
    struct tm_cache *cache = tm_self.tables;
    void *block = tm_magazine_peek(cache, size_class);
    TM_FORGET(block);
    if (TM_UNLIKELY(!block || (uintptr_t)block & (alignment - 1)))
        return tm_fast_refund(weight);
    *(tm_mark *)block = 0;
    TM_FORGET(cache);
    tm_magazine_drop(cache, size_class);
    return block;
}

/* size is a multiple of alignment, unless that is 1. */
TM_INLINE void *tm_fast_alloc_aligned(size_t size, size_t alignment) {
    if (TM_ANNOTATED)
        return NULL;
    if (TM_LIKELY(size <= TM_SMALL_MAX)) {
        size_t cost = size + TM_CALL_COST;
        if (TM_UNLIKELY((tm_self.credit -= (ptrdiff_t)cost) < 0))
            return tm_fast_refund(size);
        return tm_fast_pop(tm_self.tables->small_classes[cost / 16], size, alignment);
    }
    if (TM_UNLIKELY(size - TM_SMALL_MAX > tm_self.tables->mid_span))
        return NULL;
    /* These cost their size only where bytes are counted; chores would come round too often. */
    size_t weight = size & tm_self.weigh;
    if (TM_UNLIKELY((tm_self.credit -= (ptrdiff_t)(weight + TM_CALL_COST)) < 0))
        return tm_fast_refund(weight);
    return tm_fast_pop(tm_mid_class(size), weight, alignment);
}

TM_INLINE void *tm_fast_alloc(size_t size) { return tm_fast_alloc_aligned(size, 1); }

TM_INLINE void *tm_fast_aligned_alloc(size_t alignment, size_t size) {
    if (!tm_is_power_of_two(alignment) || (size - 1) >= TM_MID_MAX)
        return NULL;
    return tm_fast_alloc_aligned(tm_round_up(size, alignment), alignment);
}

/* Whether block is the start of a slot, if its granule is of this kind. */
TM_INLINE bool tm_fast_is_slot(const struct tm_cache *cache, size_t kind, const void *block) {
    uint64_t offset = (uint32_t)(uintptr_t)block & cache->offset_masks[kind];
    return offset * cache->reciprocals[kind] < cache->limits[kind];
}

/* The whole size of a plain mid-size pool block that is in use, or 0. A tag that is smashed or free
 * gives an absurd size. */
TM_INLINE size_t tm_fast_block_size(const struct tm_cache *cache, size_t kind, const void *block) {
    if (kind != TM_KIND_POOL || (uintptr_t)block % TM_ALIGNMENT)
        return 0;
    size_t size = ((tm_tag(block) & ~(size_t)TM_TAG_PREVIOUS_FREE) ^ TM_TAG_SALT) * TM_UNSCRAMBLE;
    return size - (TM_SMALL_MAX + 2 * TM_ALIGNMENT + 1) < cache->mid_span ? size : 0;
}

/* The class of a plain pool block that was made for one, or 0. */
TM_INLINE size_t tm_fast_block_class(const struct tm_cache *cache, size_t kind, const void *block) {
    size_t size = tm_fast_block_size(cache, kind, block);
    return TM_LIKELY(size && tm_block_is_of_class(size, tm_mid_class_near(size)))
               ? tm_mid_class_near(size)
               : 0;
}

TM_INLINE bool tm_fast_push(struct tm_cache *cache, size_t size_class, void *block) {
    uint64_t mark = tm_mark_of(block);
    TM_FORGET(size_class);
    void **top = cache->tops[size_class];
    if (TM_UNLIKELY(top == cache->ends[size_class]) || TM_UNLIKELY(*(tm_mark *)block == mark))
        return false;
    *top = block;
    *(tm_mark *)block = mark;
    TM_FORGET(size_class);
    cache->tops[size_class]++;
    return true;
}

TM_INLINE bool tm_fast_free(void *block) {
    struct tm_cache *cache = tm_self.tables;
    if (TM_ANNOTATED)
        return false;
    size_t kind = tm_map_kind(block);
    if (TM_LIKELY(tm_fast_is_slot(cache, kind, block)))
        return tm_fast_push(cache, kind, block);
    size_t size_class = tm_fast_block_class(cache, kind, block);
    return size_class && tm_fast_push(cache, size_class, block);
}

/* The usable bytes of a sound block that is neither large nor unusual, or 0. */
TM_INLINE size_t tm_fast_usable_size(const void *block) {
    const struct tm_cache *cache = tm_self.tables;
    size_t kind = tm_map_kind(block), usable;
    if (TM_ANNOTATED)
        return 0;
    if (TM_LIKELY(tm_fast_is_slot(cache, kind, block)))
        usable = tm_class_sizes[kind];
    else if ((usable = tm_fast_block_size(cache, kind, block) - TM_TAG_BYTES) >=
             TM_GLIBC_MAPS_FROM - TM_TAG_BYTES)
        return 0;
    return tm_is_marked(block) ? 0 : usable;
}

/* The whole of tm_free(), for a caller that has just seen the inline path miss. */
void tm_free_missed(void *block);

#endif
