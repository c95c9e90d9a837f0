/* chores.c: the countdown, and the round of the arenas. */
#include "heap/chores.h"

#include "heap/arena.h"
#include "heap/cache.h"
#include "heap/hooks.h"
#include "heap/purge.h"
#include "pool/annotate.h"

enum {
    /* Calls until the next chores: with work left, in a thread that seldom calls, and otherwise. */
    CALLS_WHEN_BEHIND = 4,
    CALLS_WHEN_SLOW = 16,
    CALLS_AT_EASE = 1024,
    SLOW_MS = 20,
    BYTES_PER_CALL = 32, /* the countdown is in bytes, and this is what a small call costs */

    ARENAS_PER_STEP = 8,
    STEPS_PER_ARENA = 16, /* before the cursor moves on, even if work is left */
};

#define SMALL_HEAP (512 * TM_KIB)

bool tm_chores_step(struct tm_heap *heap, uint64_t now_ms) {
    TM_UNCHECKED;
    unsigned arenas = tm_heap_arena_count(heap);
    for (size_t i = tm_min(arenas, ARENAS_PER_STEP); i--;) {
        TM_STEP();
        unsigned turn = tm_self.chore_cursor / STEPS_PER_ARENA;
        struct tm_arena *arena = tm_heap_arena(heap, turn % arenas);
        if (arena && tm_purge_is_due(arena, now_ms) && tm_arena_try(arena)) {
            bool worked = tm_purge_step(arena, now_ms);
            tm_arena_unlock(arena);
            if (worked) {
                tm_self.chore_cursor++;
                return true;
            }
        }
        tm_self.chore_cursor = (turn + 1) * STEPS_PER_ARENA;
    }
    return false;
}

/* Move up to this much of what is left before the next sample into the credit. */
static void set_credit(size_t credit) {
    size_t left = tm_self.weigh ? (size_t)tm_self.credit + tm_self.beyond : credit;
    credit = tm_self.cache && !tm_self.route ? tm_min(credit, left) : 0;
    tm_self.credit = (ptrdiff_t)credit;
    tm_self.beyond = left - credit;
}

/* Do a step, and return the calls until the next. */
static int work(struct tm_heap *heap) {
    /* A heap this small has nothing worth giving back, and does not even pay for the clock. */
    if (!heap->separate && tm_read(&heap->peak_committed) < SMALL_HEAP)
        return CALLS_AT_EASE;
    uint64_t now_ms = tm_os_now_ms();
    /* A thread that works in a separate heap still does its share for the process heap. */
    bool behind = (heap->separate && tm_chores_step(heap, now_ms)) ||
                  (tm_self.cache && tm_cache_age(tm_self.cache, now_ms)) ||
                  tm_chores_step(&tm_process_heap, now_ms);
    bool slow = (uint32_t)now_ms - tm_self.chores_at > SLOW_MS;
    tm_self.chores_at = (uint32_t)now_ms;
    return behind ? CALLS_WHEN_BEHIND : slow ? CALLS_WHEN_SLOW : CALLS_AT_EASE;
}

void tm_chores_run(struct tm_heap *heap) {
    tm_self.patience = work(heap);
    set_credit((size_t)tm_self.patience * BYTES_PER_CALL);
}

bool tm_chores_spend(struct tm_heap *heap, size_t size) {
    const struct tm_watcher *watcher = tm_current_watcher();
    if (TM_UNLIKELY(watcher && !tm_self.weigh)) {
        tm_self.weigh = SIZE_MAX;
        tm_self.credit = 0;
        tm_self.beyond = watcher->gap();
    }
    size_t cost = tm_cost_of(tm_min(size, PTRDIFF_MAX));
    if (cost <= (size_t)tm_self.credit) {
        tm_self.credit -= (ptrdiff_t)cost;
        tm_chores_nudge(heap);
        return false;
    }
    size_t left = (size_t)tm_self.credit + tm_self.beyond;
    bool sampled = watcher && cost > left;
    tm_self.credit = 0;
    tm_self.beyond = sampled ? watcher->gap() : left - cost;
    if (tm_self.route)
        tm_chores_nudge(heap);
    else
        tm_chores_run(heap);
    return sampled;
}

struct tm_heap *tm_chores_route(struct tm_heap *heap) {
    struct tm_heap *before = tm_self.route;
    tm_self.route = heap;
    set_credit(0);
    return before;
}
