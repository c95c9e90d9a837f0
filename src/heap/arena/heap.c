/* heap.c: choosing an arena, and work on all the arenas of a heap. */
#include "heap/arena/blocks.h"
#include "pool/annotate.h"

/* There is an arena for each home, and for each thread that is inside one at the same moment. */
enum { PROCESS_ARENAS = 4096 };

static struct tm_arena *_Atomic process_arenas[PROCESS_ARENAS];

struct tm_heap tm_process_heap = {
    .account.limit = SIZE_MAX, .arenas = process_arenas, .arena_capacity = PROCESS_ARENAS};

struct tm_headroom tm_headroom = {.account = &tm_process_heap.account};

TM_THREAD_LOCAL struct tm_seat tm_seat;

/* And unlock. */
static unsigned serve(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach) {
    unsigned count = tm_arena_serve(arena, request, reach);
    tm_arena_unlock(arena);
    if (count && !arena->pages.account->separate)
        tm_seat.last = arena;
    return count;
}

static unsigned drain_and_serve(struct tm_arena *arena, struct tm_request *request,
                                enum tm_reach reach) {
    tm_arena_drain(arena);
    return serve(arena, request, reach);
}

/* The cap on an arena's share of a reserve ends when that is outgrown, or arenas would multiply.
 * Nor does it hold in the caller's memory, which each further arena would cut in two for good. */
static bool may_grow(struct tm_arena *arena) {
    struct tm_account *process = &tm_process_heap.account;
    struct tm_stock *stock = tm_account_stock(arena->pages.account);
    if (!stock || arena->pages.account->confined)
        return true;
    size_t held = tm_read(&arena->pages.mapped) + tm_read(&arena->pages.huge_bytes);
    return held < tm_max(tm_stock_bytes(stock) / TM_ARENA_SHARE, 4 * TM_SEGMENT_MIN) ||
           (tm_read(&process->overflows) && tm_read(&process->mapped) > tm_stock_bytes(stock));
}

/* Whether an arena is worth asking. Mixing threads slows their depots down, so it takes plenty of
 * spare memory, and a cost in the kernel to growing instead. */
static bool is_candidate(struct tm_arena *arena, const struct tm_request *request,
                         enum tm_reach reach) {
    if (reach == TM_REACH_RESIDENT) {
        struct tm_account *account = arena->pages.account;
        size_t spare = tm_read(&arena->pages.committed) - tm_read(&arena->used);
        bool lends = !tm_read(&arena->threads) || tm_read(&account->tight) ||
                     tm_account_stock(account) || tm_headroom_size();
        spare = lends ? tm_max(spare, tm_read(&arena->pages.idle)) : 0;
        return spare >= tm_max(request->size, TM_BORROW_FROM) || tm_handoff_count(&arena->pending);
    }
    return reach == TM_REACH_MAPPED || may_grow(arena);
}

/* Ask each candidate in turn, from the last lender on. One that could not grow speaks for all.
 * Only a few catch up on their pending frees, or the cost would multiply by the arenas. The rest
 * are left to the next search, unless this one is the last resort or keeps the kernel out. */
static unsigned ask_around(struct tm_heap *heap, struct tm_request *request, enum tm_reach reach,
                           bool *asked) {
    unsigned arenas = tm_heap_arena_count(heap);
    bool asks_all = reach != TM_REACH_RESIDENT || tm_account_stock(&heap->account);
    for (unsigned i = 0, tries = 0; i < arenas && !(reach == TM_REACH_GROW && *asked); i++) {
        TM_STEP();
        unsigned index = (tm_seat.lender + i) % arenas;
        struct tm_arena *arena = tm_heap_arena(heap, index);
        if (!arena || !is_candidate(arena, request, reach) || !tm_arena_try(arena))
            continue;
        *asked = reach == TM_REACH_GROW;
        tries += (tries < TM_BORROW_TRIES && tm_arena_drain(arena)) || !asks_all;
        /* An arena that is mostly idle may have to go through some clean pages to get at those. */
        bool ample =
            reach == TM_REACH_RESIDENT && !tm_headroom_size() &&
            tm_read(&arena->pages.idle) > tm_read(&heap->account.idle) / 4 + TM_BORROW_FROM;
        unsigned count = serve(arena, request, ample ? TM_REACH_MAPPED : reach);
        if (count || (tries == TM_BORROW_TRIES && !asks_all)) {
            tm_seat.lender = index + !count;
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
        count = drain_and_serve(home, request, TM_REACH_GROW);
    if (!count)
        count = ask_around(heap, request, TM_REACH_GROW, &asked);
    struct tm_arena *created = count || asked ? NULL : tm_arena_create(heap);
    if (created)
        count = drain_and_serve(created, request, TM_REACH_GROW);
    return count ? count : ask_around(heap, request, TM_REACH_MAPPED, &asked);
}

/* In a separate heap, or without a cache, a thread stays with the arena that served it last. */
static struct tm_arena *home_in(struct tm_heap *heap) {
    if (TM_LIKELY(tm_seat.home && !heap->account.separate))
        return tm_seat.home;
    unsigned arenas = tm_heap_arena_count(heap);
    return arenas ? tm_heap_arena(heap, tm_seat.lender % arenas) : NULL;
}

unsigned tm_heap_serve(struct tm_heap *heap, struct tm_request *request) {
    struct tm_arena *home = home_in(heap);
    unsigned count = 0;
    if (TM_LIKELY(home && tm_arena_try(home))) {
        /* Threads that work in turn would fault in what the next one makes the heap give back. */
        bool refault =
            tm_read(&heap->account.tight) &&
            tm_read(&heap->account.idle) > 2 * tm_read(&home->pages.idle) + TM_BORROW_FROM;
        count = drain_and_serve(home, request, refault ? TM_REACH_RESIDENT : TM_REACH_MAPPED);
    }
    return TM_LIKELY(count) ? count : serve_elsewhere(heap, home, request);
}

struct tm_arena *tm_heap_lock_new_home(void) {
    struct tm_heap *heap = &tm_process_heap;
    unsigned arenas = tm_heap_arena_count(heap), best = 0;
    size_t homes = tm_min((size_t)TM_HOMES_PER_PROCESSOR * tm_os.processors, TM_HOMES_MOST);
    struct tm_stock *stock = tm_account_stock(&heap->account);
    if (stock) /* each home sits on a segment of its own */
        homes = tm_min(homes, tm_stock_bytes(stock) / (TM_PIECE_SHARE * TM_SEGMENT_MIN) + 1);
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

void tm_heap_dismantle(struct tm_heap *heap) {
    TM_UNCHECKED;
    for (unsigned i = 0, waited_ms = 0; i < tm_heap_arena_count(heap); i++) {
        struct tm_arena *arena = tm_heap_arena(heap, i);
        /* One that a fork has frozen may be half way through a change, and is left alone. */
        if (arena && tm_arena_insist(arena, &waited_ms))
            tm_pages_dismantle(&arena->pages);
    }
}

void tm_heap_warm(bool pin) {
    TM_UNCHECKED;
    for (unsigned i = 0, waited_ms = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        if (!arena || !tm_arena_insist(arena, &waited_ms))
            continue;
        struct tm_link *segments = arena->pages.segments;
        for (struct tm_link *at = segments; at; at = tm_ring_after(segments, at))
            tm_pages_warm((struct tm_segment *)at, pin);
        tm_arena_unlock(arena);
    }
}
