/* classes.h: the size classes.
 *
 *   small    16 to 256 bytes by 16, then 8 steps a doubling up to 1 KiB   slab slots
 *   mid      8 steps a doubling up to 1 MiB       pool blocks; aligned ones up to 32 KiB are slots
 *   counted  16 to 256 bytes by 8                                         slab slots
 *
 * Classes and the page map's kinds share one range of numbers. The kind of a plain slab is its
 * class, so free() goes from the page map straight to a magazine; the other kinds name magazines
 * that never have room. A class's size is a multiple of every power of two that a request of that
 * class can be a multiple of, so rounding a request up to its alignment gives aligned slots. */
#ifndef TM_ARENA_CLASSES_H
#define TM_ARENA_CLASSES_H

#include "heap/pages/pages.h"

#define TM_SMALL_MAX ((size_t)1024)
#define TM_SLOT_MAX (32 * TM_KIB)
#define TM_MID_STEP ((size_t)128)
#define TM_MID_MAX TM_MIB
#define TM_COUNTED_MIN ((size_t)16)
#define TM_COUNTED_MAX ((size_t)256)

enum {
    TM_FIRST_SMALL = TM_KIND_SLAB,
    TM_FIRST_MID = TM_FIRST_SMALL + 32,
    TM_SLAB_KINDS = TM_FIRST_MID + 40, /* the first mid class without slabs */
    TM_FIRST_COUNTED = TM_FIRST_MID + 80,
    TM_CLASSES = TM_FIRST_COUNTED + 31,
};

extern TM_HIDDEN const uint8_t tm_small_classes[TM_SMALL_MAX / 16 + 1];
extern TM_HIDDEN const uint8_t tm_mid_classes[TM_MID_MAX / TM_MID_STEP + 1];
extern TM_HIDDEN const uint32_t tm_class_sizes[TM_CLASSES];

/* The smallest class that holds size bytes, for a size in that class family's range. */
TM_INLINE unsigned tm_small_class(size_t size) { return tm_small_classes[(size + 15) / 16]; }

TM_INLINE unsigned tm_mid_class(size_t size) {
    return tm_mid_classes[(size + TM_MID_STEP - 1) / TM_MID_STEP];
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

/* A pool block belongs to a class if it was made for it: it has the class's size, the tag rounded
 * up, and at most 16 bytes that were too few to split off. This is the class of a mid-size one, if
 * it has any, */
TM_INLINE unsigned tm_mid_class_near(size_t block_size) {
    return tm_mid_classes[block_size / TM_MID_STEP];
}

/* and this says whether it has. */
TM_INLINE bool tm_block_is_of_class(size_t block_size, unsigned size_class) {
    return block_size - TM_ALIGNMENT - tm_class_sizes[size_class] <= TM_ALIGNMENT;
}

/* A slab is aligned to its size, a power of two with room for 15 slots or more. */
TM_INLINE size_t tm_slab_bytes(unsigned kind) {
    unsigned mid = kind - TM_FIRST_MID;
    return mid < TM_FIRST_COUNTED - TM_FIRST_MID ? 2 * TM_GRANULE << mid / 8 : TM_GRANULE;
}

#endif
