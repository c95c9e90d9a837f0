/* fast.h: the common malloc and free: no lock, no atomic read-modify-write and no call.
 * A miss changes nothing, and the caller goes on to the whole function. */
#ifndef TM_HEAP_FAST_H
#define TM_HEAP_FAST_H

#include "heap/self.h"
#include "heap/slab.h"
#include "pool/annotate.h"

/* The empty asm keeps the address in a register: gcc would work it out anew for each field. */
TM_INLINE struct tm_bin *tm_bin_at(struct tm_cache *cache, size_t size_class) {
    struct tm_bin *bin = &cache->bins[size_class];
    __asm__("" : "+r"(bin));
    return bin;
}

TM_INLINE void *tm_fast_pop(size_t size_class, size_t cost, size_t alignment) {
    if (TM_LIKELY((tm_self.credit -= (ptrdiff_t)cost) >= 0)) {
        struct tm_bin *bin = tm_bin_at(tm_self.cache, size_class);
        uint32_t count = tm_bin_count(bin);
        if (TM_LIKELY(count && !((uintptr_t)bin->slots[count - 1] & (alignment - 1)))) {
            void *block = bin->slots[--count];
            if (!block)
                __builtin_unreachable(); /* spares the caller its test */
            tm_bin_set_count(bin, count);
            *(tm_mark *)block = 0;
            return block;
        }
    }
    __asm__("" : "+m"(tm_self.credit)); /* paying first and refunding here is the shorter code */
    tm_self.credit += (ptrdiff_t)cost;
    return NULL;
}

TM_INLINE void *tm_fast_alloc(size_t size) {
    if (TM_ANNOTATED)
        return NULL;
    if (TM_LIKELY(size <= TM_SMALL_MAX))
        return tm_fast_pop(tm_small_class(size), size + TM_CALL_COST, 1);
    return size <= TM_MID_MAX ? tm_fast_pop(tm_mid_class(size), tm_cost_of(size), 1) : NULL;
}

/* A slot is aligned to every power of two that divides its size, but a bin holds pool blocks too.
 */
TM_INLINE void *tm_fast_aligned_alloc(size_t alignment, size_t size) {
    if (TM_ANNOTATED || !tm_is_power_of_two(alignment) || tm_max(size, alignment) > TM_SMALL_MAX)
        return NULL;
    return tm_fast_pop(tm_small_class(tm_round_up(size, alignment)), size + TM_CALL_COST,
                       alignment);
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
    struct tm_bin *bin = tm_bin_at(cache, kind);
    if (TM_LIKELY(tm_slot_is_aligned(block, bin->reciprocal)))
        return tm_fast_push(bin, block);
    if (kind != TM_KIND_POOL || (uintptr_t)block % TM_ALIGNMENT)
        return false;
    size_t tag = tm_tag(block);
    bin = tm_bin_at(cache, tm_class_of_block(tm_tag_size(tag)));
    return !(tag & (TM_TAG_FREE | TM_TAG_TYPE)) && bin->keeps_blocks && tm_fast_push(bin, block);
}

#endif
