/* map.h: the page map, which takes any address to its kind and its segment in two loads.
 *
 * Addresses are cut into granules of 16 KiB, the least slab. Each has one entry: its kind in
 * the low byte, and above that how many granules back its segment starts. A leaf holds the entries
 * for 4 GiB of addresses; it is mapped when first needed, and stays.
 *
 * Only the thread that has a granule's memory, or its arena, writes the entry. Whoever is handed a
 * block sees the entry through that hand-over, so loads are relaxed, with one exception: a slab can
 * turn into pool blocks while its slots are in use (see tm_map_publish). */
#ifndef TM_PAGES_MAP_H
#define TM_PAGES_MAP_H

#include "pool/block.h"

#include <stdatomic.h>

enum {
    TM_GRANULE_BITS = 14,
    TM_LEAF_BITS = sizeof(void *) > 4 ? 18 : 14,
    TM_ROOT_BITS = sizeof(void *) > 4 ? 16 : 4, /* Linux gives 48-bit addresses unless asked */
};
#define TM_GRANULE ((size_t)1 << TM_GRANULE_BITS)

enum {
    TM_KIND_FOREIGN,      /* not ours */
    TM_KIND_POOL,         /* pool blocks of the process heap */
    TM_KIND_SEPARATE,     /* pool blocks of a separate heap, which no thread caches */
    TM_KIND_HUGE,         /* the start of a block with a mapping of its own */
    TM_KIND_COUNTED_SLAB, /* a slab of any counted class */
    TM_KIND_SLAB,         /* from here on, a slab whose kind is its size class */
};

typedef _Atomic uint32_t tm_map_slot;

/* The root holds each leaf's distance from the empty leaf, in slots. So it starts as all zeros, and
 * a lookup needs no test. */
struct tm_map {
    tm_map_slot empty[1 << TM_LEAF_BITS];
    /* Each is set once, with release, and tm_map_prepare() acquires it before any block is there.
     * So a plain load serves for a block. For a foreign pointer, old and new say the same. */
    uintptr_t root[1 << TM_ROOT_BITS];
};
extern TM_HIDDEN struct tm_map tm_map;

TM_INLINE uintptr_t *tm_map_root_of(const void *p) {
    return &tm_map.root[(uintptr_t)p >> (TM_GRANULE_BITS + TM_LEAF_BITS) &
                        ((1U << TM_ROOT_BITS) - 1)];
}

TM_INLINE size_t tm_map_index_of(const void *p) {
    return (uint32_t)(uintptr_t)p >> TM_GRANULE_BITS & ((1U << TM_LEAF_BITS) - 1);
}

TM_INLINE tm_map_slot *tm_map_slot_of(const void *p) {
#ifdef __SANITIZE_THREAD__ /* it takes a compare-and-swap that fails for a write */
    uintptr_t leaf = __atomic_load_n(tm_map_root_of(p), __ATOMIC_RELAXED);
#else
    uintptr_t leaf = *tm_map_root_of(p);
#endif
    return (tm_map_slot *)((uintptr_t)tm_map.empty +
                           (leaf + tm_map_index_of(p)) * sizeof(tm_map_slot));
}

TM_INLINE uint32_t tm_map_load(const void *p, memory_order order) {
    return atomic_load_explicit(tm_map_slot_of(p), order);
}

/* Acquire: pairs with tm_map_publish(), so the tags of a dissolved slab's blocks are in place. */
TM_INLINE uint32_t tm_map_entry(const void *p) { return tm_map_load(p, memory_order_acquire); }

TM_INLINE unsigned tm_entry_kind(uint32_t entry) { return entry & UINT8_MAX; }

/* The same as the kind of tm_map_entry(), in fewer instructions. */
TM_INLINE size_t tm_map_kind(const void *p) {
    const uint8_t *entry = (const uint8_t *)tm_map_slot_of(p);
    return __atomic_load_n(entry + 3 * (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__), __ATOMIC_ACQUIRE);
}

TM_INLINE bool tm_kind_is_slab(unsigned kind) { return kind >= TM_KIND_COUNTED_SLAB; }

TM_INLINE struct tm_segment *tm_entry_segment(uint32_t entry, const void *p) {
    return (struct tm_segment *)(tm_align_down(p, TM_GRANULE) - (entry >> 8) * TM_GRANULE);
}

TM_INLINE bool tm_map_owns(const void *p) { return tm_map_load(p, memory_order_relaxed) != 0; }

/* The most bytes that a segment can span. */
#define TM_SEGMENT_LIMIT (sizeof(void *) > 4 ? (size_t)(UINT64_C(1) << 38) : TM_BLOCK_MAX)

/* Make sure that the leaves for a range exist. False if one cannot be mapped. */
bool tm_map_prepare(const void *start, size_t bytes);

/* For a caller that cannot know an address beforehand and cannot fail afterwards: have a leaf in
 * *spare first, and then prepare one address, using up the spare if that takes a leaf. */
bool tm_map_get_spare(void **spare);
void tm_map_prepare_with(const void *p, void **spare);
void tm_map_drop_spare(void *spare);

/* Write to the entries of a prepared range, so that setting them takes no page fault. */
void tm_map_touch(const char *start, size_t bytes);

/* Set the entries of a prepared range, which is part of segment. NULL is for kinds without one. */
void tm_map_set(const char *start, size_t bytes, const void *segment, unsigned kind);

/* Change the kind of a slab's granules. Release: pairs with tm_map_entry(). */
void tm_map_publish(const char *start, size_t bytes, unsigned kind);

#endif
