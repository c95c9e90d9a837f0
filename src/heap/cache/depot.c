/* depot.c: filling, emptying, growing and aging the depots. */
#include "heap/cache/depot.h"

#include "options/options.h"
#include "pool/annotate.h"

void **tm_slots_alloc(size_t count) {
    void *block;
    struct tm_request request = {.size = (count + 1) * sizeof(void *),
                                 .alignment = TM_ALIGNMENT,
                                 .type = TM_INTERNAL,
                                 .count = 1,
                                 .blocks = &block};
    if (!tm_heap_serve(&tm_process_heap, &request))
        return NULL;
    *(void **)block = NULL;
    return (void **)block + 1;
}

void tm_slots_free(void **slots) {
    if (slots)
        tm_arena_give(&(void *){slots - 1}, 1);
}

static bool set_capacity(struct tm_depot *depot, unsigned size_class, size_t capacity) {
    struct tm_depots *all = (struct tm_depots *)(depot - size_class);
    size_t change = (capacity - depot->capacity) * tm_class_sizes[size_class];
    size_t budget = TM_DEPOT_BUDGET + tm_read(&depot->arena->used) / TM_DEPOT_SHARE;
    if (capacity > depot->capacity && tm_read(&all->capacity_bytes) + change > budget)
        return false;
    if (change)
        tm_add_shared(&all->capacity_bytes, change);
    depot->capacity = (uint32_t)capacity;
    return true;
}

/* At these sizes memcpy() may choose a string instruction, which takes several times as long. */
static void copy(void **to, void *const *from, size_t count) {
    for (; count >= 4; count -= 4, to += 4, from += 4) {
        __builtin_memcpy(to, from, 4 * sizeof *to);
        TM_FORGET(to);
    }
    while (count--) {
        *to++ = *from++;
        TM_FORGET(to);
    }
}

static void set_count(struct tm_depot *depot, size_t count) {
    tm_write(&depot->count, count);
    depot->low = (uint32_t)tm_min(depot->low, count);
}

/* Send a batch down, and the capacity for it with it. Returns how many blocks went. */
static size_t shed(struct tm_depot *depot, unsigned size_class, size_t most) {
    size_t count = tm_read(&depot->count), batch = tm_min(count, most);
    batch = tm_min(batch, tm_transfer_of(size_class));
    size_t gone = batch ? batch - tm_arena_give(depot->slots + count - batch, (unsigned)batch) : 0;
    set_count(depot, count - gone);
    set_capacity(depot, size_class, depot->capacity - gone);
    return gone;
}

size_t tm_depot_take(struct tm_depot *depot, void **blocks, size_t most) {
    if (!tm_read(&depot->count) || !tm_try_lock(&depot->lock))
        return 0;
    size_t count = tm_read(&depot->count), taken = tm_min(count, most);
    if (taken)
        copy(blocks, depot->slots + count - taken, taken);
    set_count(depot, count - taken);
    tm_unlock(&depot->lock);
    return taken;
}

/* A full depot sheds as much as it refuses. So a program that frees far more than it will take
 * again leaves it empty, and not full of blocks that each pin a slab. */
size_t tm_depot_store(struct tm_depot *depot, unsigned size_class, void **blocks, size_t count) {
    if (!tm_try_lock(&depot->lock))
        return 0;
    size_t held = tm_read(&depot->count), stored = tm_min(count, depot->capacity - held);
    if (stored) {
        copy(depot->slots + held, blocks + count - stored, stored);
        tm_write(&depot->count, held + stored);
    } else if (held) {
        tm_depot_refuse(depot, shed(depot, size_class, count));
    }
    tm_unlock(&depot->lock);
    return stored;
}

void tm_depot_grow(struct tm_depot *depot, unsigned size_class, size_t count) {
    count = tm_min(count, tm_read(&depot->refused));
    if (!count || !tm_option(thread_cache) || !tm_try_lock(&depot->lock))
        return;
    tm_subtract(&depot->refused, count);
    size_t capacity = tm_min(depot->capacity + count, TM_DEPOT_MOST), before = depot->capacity;
    if (set_capacity(depot, size_class, capacity) && capacity > depot->room) {
        size_t room = tm_min(tm_max(4 * capacity, TM_BATCH / 4), TM_DEPOT_MOST);
        void **slots = tm_read(&depot->count) ? NULL : tm_slots_alloc(room);
        if (slots) {
            tm_slots_free(depot->slots);
            depot->slots = slots;
            depot->room = (uint32_t)room;
        } else {
            set_capacity(depot, size_class, before);
        }
    }
    tm_unlock(&depot->lock);
}

/* Capacity that is not filled is halved, and what was learnt with it. */
static void end_interval(struct tm_depot *depot, unsigned size_class, bool forget) {
    size_t count = tm_read(&depot->count);
    set_capacity(depot, size_class, forget ? count : count + (depot->capacity - count) / 2);
    depot->low = (uint32_t)count;
    tm_write(&depot->spilled, 0);
    tm_write(&depot->refused, 0);
    tm_write(&depot->reuses, forget ? 0 : tm_read(&depot->reuses) * 7 / 8);
    if (depot->capacity)
        return;
    tm_slots_free(depot->slots);
    tm_slots_free(atomic_exchange_explicit(&depot->spare, NULL, memory_order_acq_rel));
    depot->slots = NULL;
    depot->room = 0;
}

static bool is_unused(struct tm_depot *depot) {
    return !(tm_read(&depot->count) | tm_read(&depot->spilled) | tm_read(&depot->reuses)) &&
           !atomic_load_explicit(&depot->spare, memory_order_relaxed);
}

static bool age(struct tm_depots *depots, size_t now_ms) {
    size_t size_class = tm_read(&depots->aging);
    size_t peak = tm_read(&tm_process_heap.account.peak_committed);
    size_t growth = tm_less(peak, tm_read(&depots->aged_peak));
    if (!size_class && now_ms - tm_read(&depots->aged_at) < TM_AGING_MS &&
        growth < TM_DEPOT_BUDGET + peak / TM_AGING_SHARE)
        return false;
    for (; size_class < TM_CLASSES && is_unused(&depots->of[size_class]); size_class++)
        TM_STEP();
    struct tm_depot *depot = &depots->of[size_class++];
    if (size_class <= TM_CLASSES && tm_try_lock(&depot->lock)) {
        size_t gone = shed(depot, (unsigned)size_class - 1, depot->low);
        depot->low = (uint32_t)tm_less(depot->low, gone);
        if (gone)
            size_class--;
        else
            end_interval(depot, (unsigned)size_class - 1, false);
        tm_unlock(&depot->lock);
    }
    tm_write(&depots->aging, size_class < TM_CLASSES ? size_class : 0);
    tm_write(&depots->aged_at, now_ms);
    tm_write(&depots->aged_peak, peak);
    return true;
}

static struct tm_depots *depots_at(unsigned index) {
    struct tm_arena *arena = tm_heap_arena(&tm_process_heap, index);
    return arena ? atomic_load_explicit(&arena->depots, memory_order_acquire) : NULL;
}

bool tm_depots_age(uint64_t now_ms) {
    TM_UNCHECKED;
    static TM_THREAD_LOCAL unsigned cursor;
    unsigned arenas = tm_heap_arena_count(&tm_process_heap);
    for (size_t left = tm_min(arenas, TM_ARENAS_PER_STEP); left--; cursor++) {
        TM_STEP();
        struct tm_depots *depots = depots_at(cursor % arenas);
        if (depots && age(depots, (size_t)now_ms))
            return true;
    }
    return false;
}

void tm_depots_flush(void) {
    TM_UNCHECKED;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++)
        for (unsigned c = TM_FIRST_SMALL; depots_at(i) && c < TM_CLASSES; c++) {
            struct tm_depot *depot = &depots_at(i)->of[c];
            if (!tm_try_lock(&depot->lock))
                continue;
            while (shed(depot, c, TM_BATCH))
                continue;
            end_interval(depot, c, true);
            tm_unlock(&depot->lock);
        }
}

size_t tm_depot_count(struct tm_arena *arena, unsigned size_class) {
    struct tm_depots *depots = atomic_load_explicit(&arena->depots, memory_order_acquire);
    return depots ? tm_read(&depots->of[size_class].count) : 0;
}
