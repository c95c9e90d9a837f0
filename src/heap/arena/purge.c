/* purge.c: giving a heap's free memory back, a step at a time or all at once. */
#include "heap/arena/slab.h"
#include "options/options.h"
#include "pool/annotate.h"

/* An empty segment is purged until what is left of it fits one step, and is then unmapped. */
static size_t purge(struct tm_arena *arena, size_t most) {
    struct tm_segment *segment = tm_pages_oldest_segment(&arena->pages);
    if (segment && most >= tm_os.page_size && tm_block_segment_is_empty(segment)) {
        size_t committed = segment->committed, spare = segment->idle - tm_os.page_size;
        size_t step = tm_min(tm_account_cap(arena->pages.account), TM_PURGE_STEP);
        if (committed > most && !spare && most < step) /* its header waits for the next call */
            return 0;
        if (committed > most && spare)
            most = tm_min(most, spare);
        else if (tm_block_release_segment(segment))
            return tm_min(committed, most);
    }
    return tm_pages_purge(&arena->pages, most);
}

/* The arena whose idle pages are the oldest, if they have at least this age. It is only a hint. */
static struct tm_arena *find_oldest(struct tm_heap *heap, size_t least_ms) {
    struct tm_arena *oldest = NULL;
    unsigned arenas = tm_heap_arena_count(heap),
             index = arenas > TM_HOMES_MOST ? tm_seat.cursor : 0;
    tm_seat.cursor += arenas > TM_HOMES_MOST ? TM_HOMES_MOST : 0;
    for (size_t left = tm_min(arenas, TM_HOMES_MOST); left--; index++) {
        TM_STEP();
        struct tm_arena *arena = tm_heap_arena(heap, index < arenas ? index : index % arenas);
        if (!arena || !tm_read(&arena->pages.idle))
            continue;
        size_t age = tm_read(&heap->account.now_ms) - tm_read(&arena->pages.oldest_ms);
        age = age > PTRDIFF_MAX ? 0 : age;
        if (age >= least_ms && !atomic_load_explicit(&arena->lock, memory_order_relaxed))
            oldest = arena, least_ms = age;
    }
    return oldest;
}

bool tm_heap_purge_step(struct tm_heap *heap, size_t size, bool expire) {
    TM_UNCHECKED;
    struct tm_account *account = &heap->account;
    if (tm_headroom_size()) /* the background thread's job */
        return false;
    size_t budget = tm_account_budget(account, size), left = budget;
    for (size_t calls = TM_PURGE_CALLS * tm_max(budget / TM_PURGE_STEP, 1); calls-- && left;) {
        bool over = tm_read(&account->over);
        struct tm_arena *arena =
            over || expire ? find_oldest(heap, over ? 0 : tm_option(purge_delay)) : NULL;
        if (!arena || !tm_arena_try(arena))
            break;
        size_t excess = tm_less(tm_read(&account->idle), tm_account_allowance(account));
        size_t bytes = purge(arena, tm_min(left, tm_max(excess, TM_PURGE_STEP)));
        tm_arena_unlock(arena);
        if (!bytes)
            break;
        if (over)
            tm_account_gave_back(account, bytes);
        left -= bytes;
    }
    return left != budget;
}

bool tm_heap_tidy_step(struct tm_heap *heap) {
    TM_UNCHECKED;
    unsigned arenas = tm_heap_arena_count(heap);
    for (size_t left = tm_min(arenas, TM_ARENAS_PER_STEP); left--; tm_seat.cursor++) {
        TM_STEP();
        struct tm_arena *arena = tm_heap_arena(heap, tm_seat.cursor % arenas);
        /* A loop would fill its sparse slabs again. */
        bool sparse = arena && tm_slab_many_sparse(arena) && tm_option(purge_delay) != TM_NEVER &&
                      !tm_read(&heap->account.learnt);
        if (!arena || !(sparse || tm_handoff_count(&arena->pending)) || !tm_arena_try(arena))
            continue;
        bool worked = tm_arena_drain(arena) || (sparse && tm_slab_dissolve_one(arena));
        tm_arena_unlock(arena);
        if (worked)
            return true;
    }
    return false;
}

/* With a headroom, a clean page would be a later miss: only whole segments go, unless it must be.
 */
static void purge_all(struct tm_arena *arena, bool out_of_memory) {
    /* Counted, because other threads may push as fast as this one drains. */
    size_t batches = tm_handoff_count(&arena->pending) / TM_BATCH + 1;
    while (batches-- && tm_arena_drain(arena))
        continue;
    while (tm_slab_dissolve_one(arena))
        continue;
    while (arena->pages.retained)
        tm_huge_purge(&arena->pages, SIZE_MAX);
    for (struct tm_link *link = arena->pages.segments, *next; link; link = next) {
        next = tm_ring_after(arena->pages.segments, link);
        if (!((struct tm_segment *)link)->pinned)
            tm_block_release_segment((struct tm_segment *)link);
    }
    while ((out_of_memory || !tm_headroom_size()) && purge(arena, SIZE_MAX))
        continue;
}

void tm_heap_purge(struct tm_heap *heap, bool out_of_memory) {
    TM_UNCHECKED;
    for (unsigned i = 0, waited_ms = 0; i < tm_heap_arena_count(heap); i++) {
        struct tm_arena *arena = tm_heap_arena(heap, i);
        if (arena && (out_of_memory ? tm_arena_try(arena) : tm_arena_insist(arena, &waited_ms))) {
            purge_all(arena, out_of_memory);
            tm_arena_unlock(arena);
        }
    }
    tm_write(&heap->account.learnt, 0);
    tm_write(&heap->account.given_back, 0);
}
