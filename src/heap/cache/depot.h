/* depot.h: a depot holds the blocks of one class that threads pass to each other, or to their own
 * later selves, in batches. Each home arena has one for each class, behind a try-lock of its own.
 *
 * It learns as the account does. Blocks that it had no room for go down, and count as spilled. A
 * miss while there are spilled blocks shows that they were needed again, and makes room for them.
 */
#ifndef TM_CACHE_DEPOT_H
#define TM_CACHE_DEPOT_H

#include "heap/cache/cache.h"

struct tm_depot {
    _Alignas(TM_CACHE_LINE) tm_lock lock;
    uint32_t room, capacity;
    uint32_t low; /* the least count of this interval: so many were not needed */
    void **slots;
    struct tm_arena *arena; /* written before the depots are published */
    tm_counter count;
    /* Estimates, which any thread changes without the lock. */
    tm_counter spilled, reuses;
    tm_counter refused; /* of the spilled ones, those that it could have held with more room */
    /* An empty magazine, for a thread that only frees. Exchanged with acquire and release, so that
     * its last user is done with it. */
    void **_Atomic spare;
};

struct tm_depots {
    struct tm_depot of[TM_CLASSES];
    tm_counter capacity_bytes;
    tm_counter aged_at, aging; /* as in a cache; a race only repeats or skips a step */
    tm_counter aged_peak;      /* the heap's peak at that time */
};

TM_INLINE size_t tm_transfer_of(unsigned size_class) {
    return tm_min(TM_TRANSFER_BYTES / tm_max(tm_class_sizes[size_class], 1) + 1, TM_BATCH);
}

/* An arena's depot for a class, or if that arena is nobody's home, the calling thread's own. */
TM_INLINE struct tm_depot *tm_depot_of(struct tm_arena *arena, unsigned size_class) {
    struct tm_depots *depots = atomic_load_explicit(&arena->depots, memory_order_acquire);
    if (TM_UNLIKELY(!depots))
        depots = atomic_load_explicit(&tm_seat.home->depots, memory_order_acquire);
    return &depots->of[size_class];
}

TM_INLINE void tm_depot_refuse(struct tm_depot *depot, size_t count) {
    tm_add(&depot->spilled, count);
    tm_add(&depot->refused, count);
}

/* Take up to most blocks, and return how many. */
size_t tm_depot_take(struct tm_depot *depot, void **blocks, size_t most);

/* Store the last of count blocks, as many as fit, and return how many. */
size_t tm_depot_store(struct tm_depot *depot, unsigned size_class, void **blocks, size_t count);

/* So many spilled blocks were needed again: make room for them, if the budget allows. */
void tm_depot_grow(struct tm_depot *depot, unsigned size_class, size_t count);

/* Only the NULL: what a magazine without slots points after. */
extern TM_HIDDEN void *tm_no_slots[1];

/* An array of pointers with a NULL before it, or NULL; and freeing one. */
void **tm_slots_alloc(size_t count);
void tm_slots_free(void **slots);

#endif
