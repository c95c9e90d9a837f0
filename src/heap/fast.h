/* fast.h: the common malloc and free: no lock, no atomic read-modify-write and no call.
 * A miss changes nothing, and the caller goes on to the whole function. */
#ifndef TM_HEAP_FAST_H
#define TM_HEAP_FAST_H

#include "heap/self.h"
#include "heap/slab.h"
#include "pool/annotate.h"

TM_INLINE void *tm_fast_alloc(size_t size) {
    size_t size_class;
    if (TM_LIKELY(size <= TM_SMALL_MAX))
        size_class = tm_small_class(size);
    else if (size <= TM_MID_MAX)
        size_class = tm_mid_class(size);
    else
        return NULL;
    ptrdiff_t credit = tm_self.credit - (ptrdiff_t)(size & tm_self.weigh) - 1;
    if (TM_ANNOTATED || TM_UNLIKELY(credit < 0))
        return NULL;
    struct tm_bin *bin = &tm_self.cache->bins[size_class];
    uint32_t count = tm_bin_count(bin);
    if (TM_UNLIKELY(!count))
        return NULL;
    void *block = bin->slots[--count];
    if (!block)
        __builtin_unreachable(); /* spares the caller its test */
    tm_self.credit = credit;
    tm_bin_set_count(bin, count);
    *(tm_mark *)block = 0;
    return block;
}

TM_INLINE bool tm_fast_push(struct tm_bin *bin, void *block) {
    uint32_t count = tm_bin_count(bin);
    uint64_t mark = tm_mark_of(block);
    if (TM_UNLIKELY(count == bin->capacity) || TM_UNLIKELY(*(tm_mark *)block == mark))
        return false;
    bin->slots[count] = block;
    tm_bin_set_count(bin, count + 1);
    *(tm_mark *)block = mark;
    return true;
}

TM_INLINE bool tm_fast_free(void *block) {
    struct tm_cache *cache = tm_self.cache;
    size_t kind = tm_entry_kind(tm_map_entry(block));
    if (TM_ANNOTATED || TM_UNLIKELY(!cache))
        return false;
    /* Only a small class's bin has a reciprocal, and without one no slot is aligned. */
    struct tm_bin *bin = &cache->bins[kind];
    if (TM_LIKELY(tm_slot_is_aligned(block, bin->reciprocal)))
        return tm_fast_push(bin, block);
    if (kind != TM_KIND_POOL || (uintptr_t)block % TM_ALIGNMENT)
        return false;
    size_t tag = tm_tag(block);
    return !(tag & (TM_TAG_FREE | TM_TAG_TYPE)) &&
           tm_fast_push(&cache->bins[tm_class_of_block(tm_tag_size(tag))], block);
}

#endif
