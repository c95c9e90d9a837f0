/* park.c: with a headroom, every free block must be resident, and no lock may be held in the
 * kernel. So the background thread allocates a hole before it purges it, and keeps it, parked,
 * until it has faulted it in again. Only that thread comes here. */
#include "heap/arena/slab.h"
#include "pool/annotate.h"

/* A parked block starts with this, just before the pages that have been purged. */
struct parked {
    _Alignas(TM_ALIGNMENT) struct tm_link link;
    uint64_t mark; /* tells it from the library's other blocks, and from a parent process's */
    size_t bytes;
};

static struct tm_account *const account = &tm_process_heap.account;
static struct tm_link *parked_blocks;

static uint64_t mark_of(const void *block) { return tm_mark_of(block) + tm_current_generation(); }

static bool is_parked(const char *block) {
    const struct parked *parked = (const struct parked *)block;
    return tm_block_type(block) == TM_INTERNAL && tm_block_size(block) > tm_os.page_size &&
           (uintptr_t)(parked + 1) % tm_os.page_size == 0 && parked->mark == mark_of(block);
}

/* Release a segment if it has nothing but holes, parked or not. */
static bool release(struct tm_segment *segment) {
    struct tm_run run = segment->run;
    if (segment->pinned || segment == tm_segment_of(segment->pages))
        return false;
    for (char *at = run.first; at != run.sentinel; at += tm_block_size(at))
        if (!tm_block_is_free(at) && !is_parked(at))
            return false;
    while (!tm_block_segment_is_empty(segment)) { /* freeing writes only to resident pages */
        char *at = run.first + (tm_block_is_free(run.first) ? tm_block_size(run.first) : 0);
        tm_ring_remove(&parked_blocks, (struct tm_link *)at);
        tm_account_refund(account, -((struct parked *)at)->bytes);
        tm_block_release(segment, at);
    }
    return tm_block_release_segment(segment);
}

/* Allocate the part of a hole that covers its whole units, if it has any. */
static struct parked *take(struct tm_arena *arena, char *hole, size_t unit) {
    struct tm_segment *segment = tm_segment_of(hole);
    char *start = tm_align_up(hole + TM_BLOCK_MIN + sizeof(struct parked), unit);
    char *end = tm_align_down(hole + tm_block_size(hole) - TM_BLOCK_MIN - TM_ALIGNMENT, unit);
    struct parked *parked = (struct parked *)start - 1;
    size_t size = (size_t)(end - (char *)parked) + TM_ALIGNMENT;
    if (end <= start || segment->pinned || segment->cold ||
        !tm_pages_use(segment, (char *)parked, size, false))
        return NULL;
    tm_tlsf_take(&arena->tlsf, hole, (char *)parked, size, TM_INTERNAL);
    tm_annotate_show(parked, sizeof *parked);
    *parked = (struct parked){.mark = mark_of(parked), .bytes = (size_t)(end - start)};
    return parked;
}

static void purge(struct parked *parked, bool split) {
    struct tm_segment *segment = tm_segment_of(parked);
    if (split) /* or the kernel would fill the gap again, to make a huge page */
        tm_os_advise(segment, segment->bytes, TM_PAGES_SMALL);
    if (!tm_os_purge(parked + 1, parked->bytes) && !tm_os_purge_locked(parked + 1, parked->bytes))
        parked->bytes = 0;
    tm_account_refund(account, parked->bytes);
    tm_ring_append(&parked_blocks, &parked->link);
}

/* Look at the first hole of each list, from the largest down. */
static bool park_in(struct tm_arena *arena, bool split) {
    if (!arena || !tm_read(&arena->pages.idle) || !tm_arena_try(arena))
        return false;
    struct parked *parked = NULL;
    bool done = arena->pages.retained && tm_huge_purge(&arena->pages, SIZE_MAX);
    for (size_t list = TM_ARENA_ROWS * TM_LISTS; list-- && !done && !parked;) {
        char *hole = arena->rows[list / TM_LISTS].heads[list % TM_LISTS];
        if (hole && tm_block_size(hole) < (split ? TM_PARK_PAGES << tm_os.page_bits : TM_LARGE_MIN))
            break;
        if (hole && !(done = release(tm_segment_of(hole))))
            parked = take(arena, hole, split ? tm_os.page_size : TM_HUGE_PAGE);
    }
    tm_arena_unlock(arena);
    if (parked)
        purge(parked, split);
    return done || parked;
}

bool tm_park_step(bool split) {
    TM_UNCHECKED;
    static unsigned index; /* each arena in turn, so that the large holes of all go first */
    for (unsigned arenas = tm_heap_arena_count(&tm_process_heap), left = arenas; left--;)
        if (park_in(tm_heap_arena(&tm_process_heap, index++ % arenas), split))
            return true;
    return false;
}

size_t tm_unpark_step(void) {
    TM_UNCHECKED;
    struct parked *parked = (struct parked *)parked_blocks;
    if (!parked || !tm_account_charge(account, parked->bytes))
        return 0;
    size_t size = tm_block_size(parked);
    tm_ring_remove(&parked_blocks, &parked->link);
    for (size_t at = 0; at < parked->bytes; at += TM_PURGE_STEP)
        tm_os_touch((char *)(parked + 1) + at, tm_min(parked->bytes - at, TM_PURGE_STEP));
    parked->mark = 0;
    tm_arena_give(&(void *){parked}, 1);
    return size;
}

void tm_park_forget(void) { parked_blocks = NULL; }

/* The program may be using the pages, and may have protected some: only the kernel may try them. */
static void warm(struct tm_segment *segment) {
    for (size_t at = 0; at < segment->bytes; at += TM_PURGE_STEP) {
        tm_os_populate((char *)segment + at, tm_min(segment->bytes - at, TM_PURGE_STEP));
        tm_headroom_fill(tm_headroom_size());
    }
    tm_map_touch((char *)segment, segment->bytes);
    atomic_store_explicit(&segment->warming, false, memory_order_release);
}

bool tm_park_tour(bool dissolve) {
    TM_UNCHECKED;
    bool complete = true;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        struct tm_segment *cold[TM_BATCH];
        unsigned count = 0;
        if (!arena || tm_is_frozen(&arena->lock))
            continue;
        if (!tm_arena_try(arena)) {
            complete = false;
            continue;
        }
        for (unsigned left = TM_BATCH; dissolve && tm_slab_dissolve_one(arena);)
            if (!--left) {
                complete = false;
                break;
            }
        for (struct tm_link *link = arena->pages.segments, *next; link; link = next) {
            struct tm_segment *segment = (struct tm_segment *)link;
            next = tm_ring_after(arena->pages.segments, link);
            if (segment->cold && count == TM_BATCH) {
                complete = false;
            } else if (segment->cold) {
                if (!tm_pages_commit_all(segment))
                    continue;
                atomic_store_explicit(&segment->warming, true, memory_order_relaxed);
                cold[count++] = segment;
            } else if (!tm_block_segment_is_empty(segment)) {
                release(segment);
            }
        }
        tm_arena_unlock(arena);
        while (count)
            warm(cold[--count]);
    }
    return complete;
}
