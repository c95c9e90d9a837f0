/* heap.c: choosing an arena, and work on all the arenas of a heap. */
#include "heap/heap.h"

#include "heap/arena.h"
#include "heap/huge.h"
#include "heap/purge.h"
#include "heap/segment.h"
#include "heap/self.h"
#include "pool/annotate.h"

enum {
    /* There is an arena for each home, and for each thread that is inside one at the same moment.
     */
    PROCESS_ARENAS = 4096,
    HOMES_PER_PROCESSOR = 4,
    HOMES_MOST = 64,
    LENDERS_MOST = 2, /* arenas that one search gives a thorough try */
};

static struct tm_arena *_Atomic process_arenas[PROCESS_ARENAS];

struct tm_heap tm_process_heap = {
    .arenas = process_arenas, .arena_capacity = PROCESS_ARENAS, .limit = SIZE_MAX};

TM_THREAD_LOCAL struct tm_self tm_self;

static unsigned serve_and_unlock(struct tm_arena *arena, struct tm_request *request,
                                 enum tm_reach reach) {
    tm_arena_drain(arena);
    unsigned count = tm_arena_serve(arena, request, reach);
    tm_arena_unlock(arena);
    return count;
}

/* One arena takes no more than an eighth of a stock, since a thread that is stopped inside an arena
 * withholds it from the others. That ends when the stock is outgrown, or arenas would multiply. Nor
 * does it hold in the caller's memory, which each further arena would cut in two for good. */
static bool may_grow(struct tm_arena *arena) {
    struct tm_stock *stock = tm_heap_stock(arena->heap);
    if (!stock || arena->heap->confined)
        return true;
    size_t held = tm_read(&arena->mapped) + tm_read(&arena->usage.huge_bytes);
    return held < tm_max(tm_stock_bytes(stock) / 8, 4 * TM_MIB) ||
           (tm_read(&tm_process_heap.overflows) &&
            tm_read(&tm_process_heap.mapped) > tm_stock_bytes(stock));
}

/* Whether an arena is worth asking. Only plenty of spare memory is worth mixing threads for. */
static bool is_candidate(struct tm_arena *arena, const struct tm_request *request,
                         enum tm_reach reach) {
    if (reach == TM_REACH_RESIDENT) {
        size_t spare = tm_read(&arena->committed) - tm_read(&arena->used);
        return spare >= tm_max(request->size, TM_MIB) || tm_handoff_count(&arena->pending);
    }
    return reach == TM_REACH_MAPPED || may_grow(arena);
}

/* Ask each candidate in turn, from the last lender on. One that could not grow speaks for all.
 * Only a few catch up on their pending frees, or the cost would multiply by the arenas. The rest
 * are left to the next search, unless this one is the last resort or keeps the kernel out. */
static unsigned ask_around(struct tm_heap *heap, struct tm_request *request, enum tm_reach reach,
                           bool *asked) {
    unsigned arenas = tm_heap_arena_count(heap);
    bool asks_all = reach != TM_REACH_RESIDENT || tm_heap_stock(heap);
    for (unsigned i = 0, tries = 0; i < arenas && !(reach == TM_REACH_GROW && *asked); i++) {
        TM_STEP();
        unsigned index = (tm_self.lender + i) % arenas;
        struct tm_arena *arena = tm_heap_arena(heap, index);
        if (!arena || !is_candidate(arena, request, reach) || !tm_arena_try(arena))
            continue;
        *asked = reach == TM_REACH_GROW;
        tries += (tries < LENDERS_MOST && tm_arena_drain(arena)) || !asks_all;
        unsigned count = tm_arena_serve(arena, request, reach);
        tm_arena_unlock(arena);
        if (count || (tries == LENDERS_MOST && !asks_all)) {
            tm_self.lender = index + !count;
            return count;
        }
    }
    return 0;
}

/* The home is busy or full. Reuse what others have to spare, else grow, else take any room. */
static TM_NOINLINE unsigned serve_elsewhere(struct tm_heap *heap, struct tm_arena *home,
                                            struct tm_request *request) {
    bool asked = false;
    unsigned count = ask_around(heap, request, TM_REACH_RESIDENT, &asked);
    if (!count && home && may_grow(home) && (asked = tm_arena_try(home)))
        count = serve_and_unlock(home, request, TM_REACH_GROW);
    if (!count)
        count = ask_around(heap, request, TM_REACH_GROW, &asked);
    struct tm_arena *created = count || asked ? NULL : tm_arena_create(heap);
    if (created)
        count = serve_and_unlock(created, request, TM_REACH_GROW);
    return count ? count : ask_around(heap, request, TM_REACH_MAPPED, &asked);
}

/* In a separate heap, or without a cache, a thread stays with the arena that served it last. */
static struct tm_arena *home_in(struct tm_heap *heap) {
    if (TM_LIKELY(tm_self.cache && !heap->separate))
        return tm_self.cache->home;
    unsigned arenas = tm_heap_arena_count(heap);
    return arenas ? tm_heap_arena(heap, tm_self.lender % arenas) : NULL;
}

unsigned tm_heap_serve(struct tm_heap *heap, struct tm_request *request) {
    struct tm_arena *home = home_in(heap);
    unsigned count = 0;
    if (TM_LIKELY(home && tm_arena_try(home)))
        count = serve_and_unlock(home, request, TM_REACH_MAPPED);
    return TM_LIKELY(count) ? count : serve_elsewhere(heap, home, request);
}

struct tm_arena *tm_heap_lock_new_home(void) {
    struct tm_heap *heap = &tm_process_heap;
    unsigned arenas = tm_heap_arena_count(heap), best = 0;
    size_t homes = tm_min((size_t)HOMES_PER_PROCESSOR * tm_os.processors, HOMES_MOST);
    struct tm_stock *stock = tm_heap_stock(heap);
    if (stock) /* each home sits on a segment of its own */
        homes = tm_min(homes, tm_stock_bytes(stock) / (16 * TM_MIB) + 1);
    size_t fewest = SIZE_MAX;
    for (unsigned i = 0; i < tm_min(arenas, homes) && fewest; i++) {
        TM_STEP();
        struct tm_arena *arena = tm_heap_arena(heap, i);
        if (arena && tm_read(&arena->threads) < fewest)
            fewest = tm_read(&arena->threads), best = i;
    }
    struct tm_arena *home = fewest && arenas < homes ? tm_arena_create(heap) : NULL;
    for (unsigned i = 0; !home && i < arenas; i++) {
        struct tm_arena *arena = tm_heap_arena(heap, (best + i) % arenas);
        home = arena && tm_arena_try(arena) ? arena : NULL;
    }
    return home ? home : tm_arena_create(heap);
}

void tm_heap_purge(struct tm_heap *heap, bool insist) {
    TM_UNCHECKED;
    for (unsigned i = 0, waited_ms = 0; i < tm_heap_arena_count(heap); i++) {
        struct tm_arena *arena = tm_heap_arena(heap, i);
        if (arena && (insist ? tm_arena_insist(arena, &waited_ms) : tm_arena_try(arena))) {
            tm_purge_all(arena);
            tm_arena_unlock(arena);
        }
    }
}

static void dismantle_arena(struct tm_arena *arena) {
    tm_huge_discard_all(arena);
    tm_map_drop_spare(arena->spare_leaf);
    struct tm_segment *own = NULL;
    while (arena->segments) {
        struct tm_segment *segment = (struct tm_segment *)arena->segments;
        tm_ring_remove(&arena->segments, &segment->link);
        if (tm_segment_holds_arena(segment))
            own = segment;
        else
            tm_segment_discard(segment);
    }
    if (own)
        tm_segment_discard(own);
}

void tm_heap_dismantle(struct tm_heap *heap) {
    TM_UNCHECKED;
    for (unsigned i = 0, waited_ms = 0; i < tm_heap_arena_count(heap); i++) {
        struct tm_arena *arena = tm_heap_arena(heap, i);
        /* One that a fork has frozen may be half way through a change, and is left alone. */
        if (arena && tm_arena_insist(arena, &waited_ms))
            dismantle_arena(arena);
    }
}
