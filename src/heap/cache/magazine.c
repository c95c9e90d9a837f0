/* magazine.c: what happens when a magazine runs empty or full, and how much it may hold. */
#include "heap/cache/depot.h"
#include "options/options.h"
#include "pool/annotate.h"

void *tm_no_slots[1];

static tm_counter lent;                /* capacity that all threads have beyond TM_CACHE_FLOOR */
static _Atomic unsigned flushes_asked; /* relaxed: a signal that carries no data */

static size_t count_of(const struct tm_cache *cache, unsigned c) {
    return (size_t)(cache->tops[c] - cache->magazines[c].slots);
}

static size_t capacity_of(const struct tm_cache *cache, unsigned c) {
    return (size_t)(cache->ends[c] - cache->magazines[c].slots);
}

/* To no less than its count, and no more than its room. False if a budget refuses. */
static bool set_capacity(struct tm_cache *cache, unsigned c, size_t capacity) {
    size_t size = tm_class_sizes[c], before = cache->capacity_bytes;
    size_t after = before + (capacity - capacity_of(cache, c)) * size;
    size_t change = tm_less(after, TM_CACHE_FLOOR) - tm_less(before, TM_CACHE_FLOOR);
    size_t budget = TM_CACHE_BUDGET + tm_account_used(&tm_process_heap.account) / TM_CACHE_SHARE;
    bool alone = tm_heap_arena_count(&tm_process_heap) == 1; /* so there is nobody to share with */
    bool sure = alone || !change || capacity * size <= TM_MAGAZINE_FLOOR;
    if (after > before &&
        (after > tm_option(thread_cache) || (!sure && tm_read(&lent) + change > budget)))
        return false;
    if (change)
        tm_add_shared(&lent, change);
    cache->capacity_bytes = after;
    cache->ends[c] = cache->magazines[c].slots + capacity;
    return true;
}

/* Put other slots, or none, in place of those of an empty magazine. */
static void load(struct tm_cache *cache, unsigned c, void **slots, size_t room) {
    struct tm_magazine *magazine = &cache->magazines[c];
    size_t capacity = capacity_of(cache, c);
    if (magazine->room)
        tm_slots_free(magazine->slots);
    magazine->slots = cache->tops[c] = slots ? slots : tm_no_slots + 1;
    magazine->room = (uint16_t)room;
    cache->ends[c] = magazine->slots + capacity;
}

/* Send blocks from the top down to the arenas: one at least, if there is one. Returns how many. */
static size_t spill(struct tm_cache *cache, unsigned c, size_t most) {
    size_t count = tm_min(tm_min(count_of(cache, c), most), cache->magazines[c].transfer);
    size_t gone = count ? count - tm_arena_give(cache->tops[c] - count, (unsigned)count) : 0;
    cache->tops[c] -= gone;
    return gone;
}

static void shrink(struct tm_cache *cache, unsigned c, size_t capacity) {
    set_capacity(cache, c, tm_max(capacity, count_of(cache, c)));
    if (capacity_of(cache, c))
        return;
    load(cache, c, NULL, 0);
    cache->magazines[c].misses = 0;
}

/* Take bytes of capacity from the next other class that has twice as much. */
static void steal(struct tm_cache *cache, unsigned thief, size_t bytes) {
    for (unsigned look = 0, c = cache->victim;
         look < TM_CLASSES && cache->capacity_bytes >= 2 * bytes; look++) {
        TM_STEP();
        c = c + 1 < TM_CLASSES ? c + 1 : 0;
        size_t capacity = capacity_of(cache, c), size = tm_class_sizes[c];
        if (c == thief || capacity < 2 || capacity * size < 2 * bytes)
            continue;
        capacity -= (bytes - 1) / size + 1;
        spill(cache, c, tm_less(count_of(cache, c), capacity));
        shrink(cache, c, capacity);
        cache->victim = c;
        return;
    }
}

/* One step towards most. Small blocks double the capacity, and larger ones add a quarter. */
static TM_NOINLINE bool widen(struct tm_cache *cache, unsigned c, size_t most) {
    size_t capacity = capacity_of(cache, c), size = tm_class_sizes[c];
    size_t step = tm_is_mid(c) ? capacity / 4 : tm_max(capacity, TM_MAGAZINE_FLOOR / 4 / size);
    size_t wanted = tm_min(capacity + tm_max(step, 1), most);
    if (set_capacity(cache, c, wanted))
        return true;
    cache->backoff = TM_BACKOFF;
    steal(cache, c, (wanted - capacity) * size);
    return set_capacity(cache, c, wanted);
}

TM_INLINE bool try_to_widen(struct tm_cache *cache, unsigned c, size_t most) {
    if (capacity_of(cache, c) >= most)
        return false;
    cache->backoff -= cache->backoff != 0;
    return !cache->backoff && widen(cache, c, most);
}

/* At a miss. A magazine that has also run over is turning over, and gains from more than a
 * transfer. The depot gets an empty one too, for a thread that will free these blocks and never
 * miss. */
TM_INLINE void grow(struct tm_cache *cache, unsigned c, struct tm_depot *depot) {
    struct tm_magazine *magazine = &cache->magazines[c];
    size_t before = capacity_of(cache, c), transfer = magazine->transfer;
    size_t most = magazine->overflowed ? tm_min(TM_MAGAZINE_MOST, 16 * transfer) : transfer;
    if (try_to_widen(cache, c, most) && capacity_of(cache, c) > magazine->room) {
        size_t capacity = capacity_of(cache, c);
        size_t room = capacity <= transfer ? transfer : tm_min(4 * capacity, most);
        void **slots = tm_slots_alloc(room);
        if (slots)
            load(cache, c, slots, room);
        else
            set_capacity(cache, c, before);
    }
    if (!atomic_load_explicit(&depot->spare, memory_order_relaxed) &&
        capacity_of(cache, c) >= transfer && tm_heap_arena_count(&tm_process_heap) > 1)
        tm_slots_free(atomic_exchange_explicit(&depot->spare, tm_slots_alloc(transfer),
                                               memory_order_acq_rel));
}

/* Keeping a mid-size class means rounding its blocks up, which wastes 4% of them. So the more of
 * them there are, the more reuse it takes: a slow call for each KiB. */
static bool is_worth_rounding(struct tm_cache *cache, unsigned c, struct tm_depot *depot) {
    unsigned magnitude = tm_log2(tm_class_sizes[c] - 1);
    size_t live = tm_read(&tm_seat.last->usage.pool[magnitude].bytes);
    size_t live_kib = tm_less(live, TM_ROUNDING_FREE) / 8 / TM_KIB;
    return capacity_of(cache, c) || tm_read(&depot->reuses) >= TM_MISSES_TO_CACHE + live_kib;
}

/* The depot had nothing. Returns how many blocks the arenas gave, for up to count. */
static size_t fetch(struct tm_cache *cache, unsigned c, struct tm_depot *depot,
                    struct tm_request *request, void **one) {
    struct tm_magazine *magazine = &cache->magazines[c];
    size_t size = tm_class_sizes[c], spilled = tm_read(&depot->spilled);
    magazine->misses += magazine->misses < TM_MISSES_TO_CACHE;
    bool earned = magazine->misses == TM_MISSES_TO_CACHE || request->type == TM_COUNTED;
    bool cached = earned;
    if (tm_is_mid(c)) {
        /* A class that only grows is cut to size. An aligned one is rounded by its gaps anyway. */
        cached = spilled && (request->slab_class ? earned : is_worth_rounding(cache, c, depot));
        earned &= cached || size <= tm_round_up(request->size + TM_TAG_BYTES, request->alignment);
    }
    if (cached)
        grow(cache, c, depot);
    size_t capacity = capacity_of(cache, c), count = magazine->overflowed ? capacity / 2 : capacity;
    count = tm_min(tm_min(count, magazine->transfer), tm_is_mid(c) ? spilled : TM_BATCH);
    if (spilled) {
        size_t again = tm_min(spilled, tm_max(count, 1));
        tm_write(&depot->spilled, spilled - again);
        tm_add(&depot->reuses, again);
        if (cached)
            tm_depot_grow(depot, c, again);
    }
    request->earned = earned;
    if (cached)
        request->size = size;
    if (!cached || count <= 1)
        return tm_heap_serve(&tm_process_heap, request) ? (*one = request->blocks[0], 0) : 0;
    struct tm_request batch = *request;
    batch.count = (unsigned)count;
    batch.blocks = magazine->slots;
    batch.zeroed = false;
    count = tm_heap_serve(&tm_process_heap, &batch);
    /* A few pool blocks going round among slots make free()'s branch unpredictable. */
    magazine->keeps_blocks =
        count && !tm_kind_is_slab(tm_entry_kind(tm_map_entry(batch.blocks[0])));
    return count;
}

void *tm_cache_reload(struct tm_cache *cache, unsigned c) {
    struct tm_magazine *magazine = &cache->magazines[c];
    struct tm_depot *depot = tm_depot_of(tm_seat.last, c);
    if (!tm_read(&depot->count) && tm_seat.last != cache->home)
        depot = tm_depot_of(cache->home, c);
    if (!tm_read(&depot->count) || count_of(cache, c))
        return NULL;
    grow(cache, c, depot);
    void *one = NULL;
    size_t capacity = capacity_of(cache, c),
           most = magazine->overflowed ? capacity / 2 + 1 : capacity;
    size_t count = capacity ? tm_depot_take(depot, magazine->slots, most) : 0;
    if (!count)
        return tm_depot_take(depot, &one, 1) ? one : NULL;
    magazine->overflowed = false;
    cache->tops[c] += count - 1;
    return *cache->tops[c];
}

static void *refill(struct tm_cache *cache, unsigned c, struct tm_request *request) {
    void *block = tm_cache_reload(cache, c);
    if (block)
        return block;
    size_t count = fetch(cache, c, tm_depot_of(tm_seat.last, c), request, &block);
    cache->tops[c] += count;
    cache->magazines[c].overflowed = false;
    return count ? *--cache->tops[c] : block;
}

/* A block that is not aligned as asked makes way for one that is, so that a class which is asked
 * for both ways comes to hold only aligned ones. */
void *tm_cache_get(struct tm_cache *cache, unsigned c, struct tm_request *request) {
    void *block = tm_magazine_peek(cache, c);
    if (block)
        tm_magazine_drop(cache, c);
    else
        block = refill(cache, c, request);
    if (TM_LIKELY(!((uintptr_t)block & (request->alignment - 1))))
        return block;
    tm_arena_give(&block, 1);
    request->size = tm_class_sizes[c];
    request->earned = true;
    return tm_heap_serve(&tm_process_heap, request) ? request->blocks[0] : NULL;
}

/* While the heap is behind in giving back, a magazine that only fills shrinks to next to nothing.
 * Then more frees come here to pay, and few blocks stay behind to pin their slabs. */
static void make_room(struct tm_cache *cache, unsigned c, struct tm_depot *depot) {
    struct tm_magazine *magazine = &cache->magazines[c];
    bool again = magazine->overflowed;
    bool behind = tm_read(&tm_process_heap.account.over);
    magazine->overflowed = true;
    if (!magazine->room && atomic_load_explicit(&depot->spare, memory_order_relaxed)) {
        void **spare = atomic_exchange_explicit(&depot->spare, NULL, memory_order_acq_rel);
        load(cache, c, spare, spare ? magazine->transfer : 0);
    }
    size_t capacity = capacity_of(cache, c), least = behind ? 1 : magazine->transfer;
    if (try_to_widen(cache, c, tm_min(least, magazine->room)) || !capacity)
        return;
    size_t count = again ? capacity : (capacity + 1) / 2;
    size_t gone = tm_depot_store(depot, c, cache->tops[c] - count, count);
    cache->tops[c] -= gone;
    if (gone)
        return;
    tm_depot_refuse(depot, gone = spill(cache, c, count));
    if (again && capacity > least)
        set_capacity(cache, c, tm_max(capacity - gone / 2, least));
}

void tm_cache_put(struct tm_cache *cache, unsigned c, void *block) {
    struct tm_depot *depot = NULL;
    if (!tm_magazine_space(cache, c))
        make_room(cache, c, depot = tm_depot_of(tm_arena_of(block), c));
    if (tm_magazine_space(cache, c)) {
        tm_magazine_push(cache, c, block);
    } else if (!tm_read(&depot->reuses) || !tm_depot_store(depot, c, &block, 1)) {
        tm_depot_refuse(depot, 1);
        tm_arena_give(&block, 1);
    }
}

void tm_cache_pass(unsigned c, void *block) {
    tm_add(&tm_depot_of(tm_arena_of(block), c)->spilled, 1);
    tm_arena_give(&block, 1);
}

/* A round empties each magazine in turn, so that no block stays at the bottom of one and pins its
 * slab, and halves its capacity. */
bool tm_cache_age(struct tm_cache *cache, uint64_t now_ms) {
    if (!cache->aging) {
        if (!cache->aged_at)
            cache->aged_at = now_ms;
        unsigned asked = atomic_load_explicit(&flushes_asked, memory_order_relaxed);
        if (now_ms - cache->aged_at < TM_AGING_MS && asked == cache->flushes_heard)
            return false;
        cache->flushes_heard = asked;
        cache->aged_at = now_ms;
    }
    unsigned c = cache->aging;
    for (; c < TM_CLASSES && !cache->magazines[c].room; c++) {
        TM_STEP();
        cache->magazines[c].misses /= 2;
    }
    cache->aging = c % TM_CLASSES;
    if (c == TM_CLASSES)
        return false;
    spill(cache, c, TM_BATCH);
    if (!count_of(cache, c) || ++cache->aging_steps > TM_MAGAZINE_MOST / TM_SCATTERED_BATCH) {
        shrink(cache, c, capacity_of(cache, c) / 2);
        cache->aging_steps = 0;
        cache->aging = (c + 1) % TM_CLASSES;
    }
    return true;
}

void tm_cache_flush(struct tm_cache *cache) {
    for (unsigned c = 0; c < TM_CLASSES; c++) {
        while (spill(cache, c, TM_BATCH))
            continue;
        shrink(cache, c, 0);
    }
}

void tm_cache_ask_all_to_flush(void) {
    atomic_fetch_add_explicit(&flushes_asked, 1, memory_order_relaxed);
}

const char *tm_cache_find_damage(const struct tm_cache *cache, const void **where) {
    TM_UNCHECKED;
    for (unsigned c = 0; c < TM_CLASSES; c++) {
        const struct tm_magazine *magazine = &cache->magazines[c];
        *where = magazine;
        if (count_of(cache, c) > capacity_of(cache, c) || capacity_of(cache, c) > magazine->room ||
            (magazine->room && (!tm_map_owns(magazine->slots) || magazine->slots[-1])))
            return "a thread's cache is smashed";
        for (size_t i = 0; i < count_of(cache, c); i++) {
            const tm_mark *block = magazine->slots[i];
            if ((uintptr_t)block % sizeof *block || !tm_map_owns(block) ||
                (uint64_t)(uintptr_t)block >> 48)
                return "a thread's cache is smashed";
            if (*block != (c >= TM_FIRST_COUNTED ? 0 : tm_mark_of(block))) {
                *where = block;
                return "a free block has been written to";
            }
        }
    }
    return NULL;
}
