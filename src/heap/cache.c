/* cache.c: the slow side of the thread cache. The fast side is in fast.h. */
#include "heap/cache.h"

#include "heap/arena.h"
#include "heap/heap.h"
#include "options/options.h"
#include "pool/annotate.h"

#include <string.h>

enum {
    FIRST_PRESSURE = 16, /* slow calls that earn a bin its first capacity */
    NEXT_PRESSURE = 2,   /* and each doubling after that */
    GROWING_AFTER = 8,   /* misses in a row that show a class to be growing, not turning over */
    GROWTH_PAUSE = 1024, /* tries left out after one failed, or each free would ask the kernel */
    CAPACITY_MOST = 4096,
    AGING_MS = 1000,
    AGING_STEPS = CAPACITY_MOST / TM_SCATTERED_BATCH + 1, /* enough to empty any bin */
};

static _Atomic unsigned flushes_asked; /* relaxed: a signal that carries no data */

static uint32_t most_capacity(unsigned size_class) {
    size_t size = tm_class_sizes[size_class];
    if (tm_is_mid(size_class))
        return (uint32_t)tm_min(tm_max(128 * TM_KIB / size, 4), 32);
    return (uint32_t)tm_min(tm_max(64 * TM_KIB / size, TM_BATCH), CAPACITY_MOST);
}

static uint32_t batch_of(const struct tm_bin *bin) {
    return (uint32_t)tm_min(bin->capacity / 2, TM_BATCH);
}

static void set_capacity(struct tm_cache *cache, unsigned size_class, uint32_t capacity) {
    struct tm_bin *bin = &cache->bins[size_class];
    cache->capacity_bytes += ((size_t)capacity - bin->capacity) * tm_class_sizes[size_class];
    bin->capacity = capacity;
    bin->pressure = 0;
}

static void replace_slots(struct tm_bin *bin, void **slots) {
    void *old = (void *)bin->slots;
    bin->slots = slots;
    if (old)
        tm_arena_give(&old, 1);
}

static TM_NOINLINE void grow(struct tm_cache *cache, unsigned size_class) {
    struct tm_bin *bin = &cache->bins[size_class];
    uint32_t size = tm_class_sizes[size_class], most = most_capacity(size_class);
    uint32_t capacity = tm_is_mid(size_class) ? bin->capacity + bin->capacity / 4 + 1
                                              : (uint32_t)tm_max((size_t)2 * bin->capacity, 8);
    capacity = (uint32_t)tm_min(capacity, most);
    bin->pressure = 0;
    if (capacity == bin->capacity ||
        cache->capacity_bytes + (size_t)(capacity - bin->capacity) * size > tm_option(thread_cache))
        return;
    if (!bin->slots || capacity * sizeof(void *) > tm_block_usable((void *)bin->slots)) {
        void *slots;
        uint32_t room = (uint32_t)tm_min(tm_max((size_t)4 * capacity, 32), most);
        struct tm_request request = {.size = room * sizeof(void *),
                                     .alignment = TM_ALIGNMENT,
                                     .type = TM_INTERNAL,
                                     .count = 1,
                                     .blocks = &slots};
        if (cache->growth_pause || !tm_heap_serve(&tm_process_heap, &request)) {
            cache->growth_pause = cache->growth_pause ? cache->growth_pause - 1 : GROWTH_PAUSE;
            return;
        }
        if (bin->slots)
            memcpy(slots, bin->slots, tm_bin_count(bin) * sizeof(void *));
        tm_annotate_show(slots, tm_block_usable(slots));
        replace_slots(bin, slots);
    }
    bin->reciprocal = size_class < TM_FIRST_MID ? tm_small_reciprocals[size_class] : 0;
    bin->keeps_blocks |= tm_is_mid(size_class);
    set_capacity(cache, size_class, capacity);
}

/* Keeping a mid-size class means rounding all its blocks up, which wastes 4% of them. So the more
 * of them there are, the more traffic it takes: a slow call for each KiB, to begin with. */
static size_t pressure_to_grow(const struct tm_cache *cache, unsigned size_class) {
    bool first = !cache->bins[size_class].capacity;
    size_t least = first ? FIRST_PRESSURE : NEXT_PRESSURE;
    if (!tm_is_mid(size_class))
        return least;
    unsigned magnitude = tm_log2(tm_class_sizes[size_class] - 1);
    size_t live_kib = tm_read(&cache->home->usage.pool[magnitude].bytes) / 8 / TM_KIB;
    return tm_min(least + (first ? live_kib : live_kib / 32), UINT16_MAX);
}

/* A slow call that more capacity would have spared. */
static void press(struct tm_cache *cache, unsigned size_class) {
    if (++cache->bins[size_class].pressure >= pressure_to_grow(cache, size_class))
        grow(cache, size_class);
}

/* Mid-size blocks are never fetched ahead. Rounding one up to its class lets the bin keep it later,
 * but is a waste while the class only grows, so then it is cut to size. */
static void shape_mid_request(struct tm_bin *bin, unsigned size_class, struct tm_request *request) {
    if (bin->capacity) {
        if (bin->slots[0]) /* a free has come since the last miss */
            bin->misses = 0;
        bin->slots[0] = NULL;
    }
    if (bin->misses < GROWING_AFTER && ++bin->misses < GROWING_AFTER && bin->capacity)
        request->size = tm_class_sizes[size_class];
}

void *tm_cache_get(struct tm_cache *cache, unsigned size_class, struct tm_request *request) {
    struct tm_bin *bin = &cache->bins[size_class];
    uint32_t count = tm_bin_count(bin);
    if (!count && tm_is_mid(size_class)) {
        /* A block of the next class is much cheaper than one from the pool. */
        if (bin->capacity && tm_is_mid(size_class + 1) && (count = tm_bin_count(bin + 1)))
            bin++;
        else
            shape_mid_request(bin, size_class, request);
    } else if (!count) {
        press(cache, size_class);
        if (batch_of(bin) > 1) {
            struct tm_request refill = *request;
            refill.size = tm_class_sizes[size_class];
            refill.count = batch_of(bin);
            refill.blocks = bin->slots;
            refill.zeroed = false;
            if (!(count = tm_heap_serve(&tm_process_heap, &refill)))
                return NULL;
            bin->keeps_blocks = !tm_kind_is_slab(tm_entry_kind(tm_map_entry(bin->slots[0])));
        }
    }
    if (count && !((uintptr_t)bin->slots[count - 1] & (request->alignment - 1))) {
        tm_bin_set_count(bin, count - 1);
        return bin->slots[count - 1];
    }
    return tm_heap_serve(&tm_process_heap, request) ? request->blocks[0] : NULL;
}

/* Give back one block at least, if there is one. */
static void give_from_top(struct tm_bin *bin, uint32_t most) {
    uint32_t count = (uint32_t)tm_min(tm_bin_count(bin), most), below = tm_bin_count(bin) - count;
    if (count)
        tm_bin_set_count(bin, below + tm_arena_give(bin->slots + below, count));
}

/* A mid-size bin grows only if it has run dry as well as over: a class that only shrinks has no use
 * for one. */
void tm_cache_note_free(struct tm_cache *cache, unsigned size_class) {
    struct tm_bin *bin = &cache->bins[size_class];
    if (bin->misses && tm_bin_count(bin) == bin->capacity)
        press(cache, size_class);
    bin->misses = 0;
}

void tm_cache_put(struct tm_cache *cache, unsigned size_class, void *block) {
    struct tm_bin *bin = &cache->bins[size_class];
    if (tm_is_mid(size_class)) {
        tm_cache_note_free(cache, size_class);
    } else if (!bin->capacity && size_class >= TM_FIRST_COUNTED) {
        grow(cache, size_class); /* in a bin, it keeps the header that shows a release too many */
    } else if (tm_bin_count(bin) == bin->capacity) {
        press(cache, size_class);
        if (tm_bin_count(bin) == bin->capacity)
            give_from_top(bin, batch_of(bin));
    }
    uint32_t count = tm_bin_count(bin);
    if (count == bin->capacity) {
        tm_arena_give(&block, 1);
        return;
    }
    bin->slots[count] = block;
    tm_bin_set_count(bin, count + 1);
}

static void shrink(struct tm_cache *cache, unsigned size_class, uint32_t capacity) {
    struct tm_bin *bin = &cache->bins[size_class];
    set_capacity(cache, size_class, (uint32_t)tm_max(capacity, tm_bin_count(bin)));
    if (!bin->capacity)
        replace_slots(bin, NULL);
}

/* A round empties each bin in turn, so that no block stays at the bottom of one and pins its slab.
 */
bool tm_cache_age(struct tm_cache *cache, uint64_t now_ms) {
    if (!cache->aging) {
        if (!cache->aged_at)
            cache->aged_at = now_ms;
        unsigned asked = atomic_load_explicit(&flushes_asked, memory_order_relaxed);
        if (now_ms - cache->aged_at < AGING_MS && asked == cache->flushes_heard)
            return false;
        cache->flushes_heard = asked;
        cache->aged_at = now_ms;
    }
    unsigned size_class = cache->aging / AGING_STEPS;
    for (; size_class < TM_CLASSES && !cache->bins[size_class].capacity; size_class++) {
        TM_STEP();
        cache->bins[size_class].pressure /= 2;
    }
    if (size_class == TM_CLASSES) {
        cache->aging = 0;
        return false;
    }
    struct tm_bin *bin = &cache->bins[size_class];
    give_from_top(bin, tm_is_mid(size_class) ? TM_BATCH / 8 : TM_BATCH);
    cache->aging = (unsigned)tm_max(cache->aging, (size_t)size_class * AGING_STEPS) + 1;
    if (!tm_bin_count(bin) || cache->aging % AGING_STEPS == 0) {
        shrink(cache, size_class, bin->capacity / 2);
        cache->aging = (size_class + 1) * AGING_STEPS;
    }
    return true;
}

void tm_cache_flush(struct tm_cache *cache) {
    for (unsigned size_class = TM_FIRST_SMALL; size_class < TM_CLASSES; size_class++) {
        while (tm_bin_count(&cache->bins[size_class]))
            give_from_top(&cache->bins[size_class], TM_BATCH);
        shrink(cache, size_class, 0);
    }
}

void tm_cache_ask_all_to_flush(void) {
    atomic_fetch_add_explicit(&flushes_asked, 1, memory_order_relaxed);
}
