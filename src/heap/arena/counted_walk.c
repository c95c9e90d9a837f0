/* counted_walk.c: the page map says where the counted slabs are, and two bitmaps say which parts
 * of it are worth reading. */
#include "heap/arena/counted_walk.h"

#include "heap/arena/slab.h"
#include "pool/annotate.h"

enum {
    LEAF_SHIFT = TM_GRANULE_BITS + TM_LEAF_BITS,
    LEAVES = 1 << TM_ROOT_BITS,
    ZONE_SHIFT = 22,
    ZONES = 1 << 16, /* zones that share a bit only cost a look */
    LOOKS = 64,      /* in one call */
};

/* A bit is set once its leaf or zone has had a counted slab. Relaxed: the program orders the making
 * of an object before a walk. */
static _Atomic uint32_t leaves[(LEAVES + 31) / 32], zones[ZONES / 32];

/* The granule that the walk is reading. The walk sets this and then reads the granule's kind; a
 * slab's arena changes the kind and then reads this. Both do so by a sequentially consistent
 * exchange on it, so one of the two sees the other. */
static _Atomic uintptr_t reading;

static uint32_t bits_from(_Atomic uint32_t *bitmap, size_t bit) {
    return atomic_load_explicit(&bitmap[bit / 32], memory_order_relaxed) >> bit % 32;
}

static void set_bit(_Atomic uint32_t *bitmap, size_t bit) {
    if (!(bits_from(bitmap, bit) & 1))
        atomic_fetch_or_explicit(&bitmap[bit / 32], 1U << bit % 32, memory_order_relaxed);
}

void tm_counted_slab_added(const void *slab) {
    set_bit(leaves, ((uintptr_t)slab >> LEAF_SHIFT) % LEAVES);
    set_bit(zones, ((uintptr_t)slab >> ZONE_SHIFT) % ZONES);
}

bool tm_counted_slab_retract(const void *slab) {
    tm_map_publish(tm_align_down(slab, TM_GRANULE), TM_GRANULE, TM_KIND_POOL);
    if (atomic_fetch_add(&reading, 0) != (uintptr_t)tm_align_down(slab, TM_GRANULE))
        return true;
    tm_map_publish(tm_align_down(slab, TM_GRANULE), TM_GRANULE, TM_KIND_COUNTED_SLAB);
    return false;
}

/* How many units on the next set bit may be. */
static uint64_t distance(uint32_t bits, uint64_t unit) {
    return bits ? (uint64_t)__builtin_ctz(bits) : 32 - unit % 32;
}

bool tm_counted_seek(uint64_t *at) {
    for (unsigned look = 0; look < LOOKS; look++) {
        uint64_t leaf = *at >> LEAF_SHIFT, zone = *at >> ZONE_SHIFT, skip;
        if (leaf >= LEAVES) {
            *at = TM_WALK_END;
            break;
        }
        if ((skip = distance(bits_from(leaves, (size_t)leaf), leaf)))
            *at = (leaf + skip) << LEAF_SHIFT;
        else if ((skip = distance(bits_from(zones, zone % ZONES), zone)))
            *at = (zone + skip) << ZONE_SHIFT;
        else if (tm_is_in_counted_slab((void *)(uintptr_t)*at))
            return true;
        else
            *at = (*at | (TM_GRANULE - 1)) + 1;
    }
    return false;
}

/* A slot that another thread is putting back is free by its first word already, so either value of
 * its bit gives the same answer. */
__attribute__((no_sanitize("thread"))) static TM_NOINLINE size_t read_slots(char *start,
                                                                            size_t *offset,
                                                                            char **blocks,
                                                                            size_t most) {
    TM_UNCHECKED;
    struct tm_slab *slab = tm_slab_of(start, TM_KIND_COUNTED_SLAB);
    size_t size = slab->slot_size, slots = slab->slots, count = 0;
    size_t slot = (size_t)((uint64_t)(*offset + size - 1) * slab->reciprocal >> 32);
    while (slot < slots && count < most) {
        uint64_t taken = ~*(volatile uint64_t *)tm_slab_word(slab, slot / 64) >> slot % 64;
        size_t end = tm_min((slot | 63) + 1, slots);
        for (; taken && slot < end && count < most; slot++, taken >>= 1)
            if (taken & 1 && *(volatile tm_mark *)(start + slot * size))
                blocks[count++] = start + slot * size;
        if (!taken)
            slot = end;
    }
    *offset = slot < slots ? slot * size : TM_GRANULE;
    return count;
}

size_t tm_counted_slots(uint64_t *at, char **blocks, size_t most) {
    char *start = tm_align_down((void *)(uintptr_t)*at, TM_GRANULE);
    size_t offset = *at % TM_GRANULE, count = 0;
    atomic_exchange(&reading, (uintptr_t)start);
    if (tm_is_in_counted_slab(start))
        count = read_slots(start, &offset, blocks, most);
    else
        offset = TM_GRANULE;
    /* Release: pairs with tm_counted_slab_retract(), so the reads are over before a reuse. */
    atomic_store_explicit(&reading, 0, memory_order_release);
    *at = (uint64_t)(uintptr_t)start + offset;
    return count;
}

bool tm_counted_is_slot(const void *block) {
    uint64_t at = (uintptr_t)block;
    char *found;
    return tm_counted_slots(&at, &found, 1) && found == block;
}

char *tm_counted_slot_around(const void *p) {
    TM_UNCHECKED;
    const struct tm_slab *slab = tm_slab_of(p, TM_KIND_COUNTED_SLAB);
    uint64_t slot = (uint64_t)((uintptr_t)p % TM_GRANULE) * slab->reciprocal >> 32;
    return tm_align_down(p, TM_GRANULE) + slot * slab->slot_size;
}

size_t tm_bytes_in_use(void) {
    size_t bytes = 0;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        if (arena)
            bytes += tm_read(&arena->used) + tm_read(&arena->pages.huge_bytes);
    }
    return bytes;
}
