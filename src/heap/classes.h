/* classes.h: the size classes, and the kinds of memory that the page map tells apart.
 *
 *   small    16 to 256 bytes by 16, then 8 steps a doubling up to 1 KiB   slab slots
 *   mid      8 steps a doubling up to 64 KiB                              pool blocks
 *   counted  16 to 256 bytes by 8                                         slab slots
 *
 * Classes and kinds share one range of numbers. The kind of a small slab is its class, so free()
 * goes from the page map straight to a bin of the thread's cache; the other kinds name bins that
 * never have room. */
#ifndef TM_HEAP_CLASSES_H
#define TM_HEAP_CLASSES_H

#include "pool/block.h"

#define TM_SMALL_MAX ((size_t)1024)
#define TM_MID_MAX (64 * TM_KIB)
#define TM_COUNTED_MIN ((size_t)16)
#define TM_COUNTED_MAX ((size_t)256)

enum {
    TM_KIND_FOREIGN,      /* not ours */
    TM_KIND_POOL,         /* pool blocks of the process heap */
    TM_KIND_SEPARATE,     /* pool blocks of a separate heap, which no thread caches */
    TM_KIND_HUGE,         /* the start of a block with a mapping of its own */
    TM_KIND_COUNTED_SLAB, /* a slab of any counted class */

    TM_FIRST_SMALL,
    TM_FIRST_MID = TM_FIRST_SMALL + 32,
    TM_FIRST_COUNTED = TM_FIRST_MID + 48,
    TM_CLASSES = TM_FIRST_COUNTED + 31,
};

extern TM_HIDDEN const uint8_t tm_small_classes[TM_SMALL_MAX / 16 + 1];
extern TM_HIDDEN const uint32_t tm_class_sizes[TM_CLASSES];

/* The smallest class that holds size bytes, for a size in that class family's range. */
TM_INLINE unsigned tm_small_class(size_t size) { return tm_small_classes[(size + 15) / 16]; }

TM_INLINE unsigned tm_mid_class(size_t size) {
    unsigned shift = tm_log2(size - 1) - 3;
    return TM_FIRST_MID + (shift - 8) * 8 + (unsigned)((size - 1) >> shift);
}

TM_INLINE unsigned tm_counted_class(size_t size) {
    return TM_FIRST_COUNTED + (unsigned)(tm_max(size, TM_COUNTED_MIN) - TM_COUNTED_MIN + 7) / 8;
}

/* The same for any size up to TM_MID_MAX. */
TM_INLINE unsigned tm_class_of(size_t size) {
    return size <= TM_SMALL_MAX ? tm_small_class(size) : tm_mid_class(size);
}

TM_INLINE bool tm_is_mid(unsigned size_class) {
    return size_class >= TM_FIRST_MID && size_class < TM_FIRST_COUNTED;
}

/* The class whose bin may hold a pool block of this whole size, or 0. That takes a block made for
 * the class: its size, the tag rounded up, and at most 16 bytes that were too few to split off. */
TM_INLINE unsigned tm_class_of_block(size_t block_size) {
    size_t size = block_size - TM_ALIGNMENT;
    if (size - TM_ALIGNMENT > TM_MID_MAX - TM_ALIGNMENT)
        return 0;
    unsigned size_class = tm_class_of(size);
    if (TM_LIKELY(tm_class_sizes[size_class] == size))
        return size_class;
    return tm_class_sizes[size_class - 1] == size - TM_ALIGNMENT ? size_class - 1 : 0;
}

/* Division by a slot size as one multiplication, for offsets within a slab: offset * reciprocal has
 * the quotient in its high half, and a low half below the reciprocal only if nothing remains. */
#define TM_RECIPROCAL(size) (UINT32_MAX / (size) + 1)
TM_INLINE uint32_t tm_reciprocal(uint32_t size) { return TM_RECIPROCAL(size); }

/* By kind: 0 for those that are not a small class. */
extern TM_HIDDEN const uint32_t tm_small_reciprocals[TM_FIRST_MID];

#endif
