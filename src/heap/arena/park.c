/* park.c: with a headroom, every free block must be resident, and no lock may be held in the
 * kernel. So the background thread allocates a hole before it purges it, and keeps it, parked,
 * until it has faulted it in again. Only that thread comes here. */
#include "heap/arena/blocks.h"
#include "pool/annotate.h"

enum { SWEEP_BATCH = 16, SWEEP_BLOCKS = 64 };

/* At the start of a parked block, whose other pages have been purged. */
struct parked {
    struct tm_link link;
    uint64_t mark; /* tells it from the library's other blocks */
    struct tm_span pages;
};

static struct tm_link *parked_blocks;
static unsigned generation; /* a fork may have torn the list, and the child starts anew */

static struct parked *first_parked(void) {
    if (generation != tm_current_generation())
        parked_blocks = NULL;
    generation = tm_current_generation();
    return (struct parked *)parked_blocks;
}

static size_t bytes_of(const struct parked *parked) {
    return (size_t)(parked->pages.end - parked->pages.start);
}

static char *largest_hole(const struct tm_tlsf *tlsf) {
    const struct tm_tlsf_row *row = tlsf->filled ? &tlsf->rows[tm_log2(tlsf->filled)] : NULL;
    return row ? row->heads[tm_log2(row->filled)] : NULL;
}

/* Allocate the part of a hole that covers its whole units, if they come to least. */
static struct parked *take(struct tm_arena *arena, char *hole, size_t unit, size_t least) {
    const size_t lead = tm_round_up(sizeof(struct parked), TM_ALIGNMENT);
    struct tm_span pages = {tm_align_up(hole + TM_BLOCK_MIN + lead, unit),
                            tm_align_down(hole + tm_block_size(hole) - TM_BLOCK_MIN, unit)};
    char *block = pages.start - lead;
    size_t size = (size_t)(pages.end - block) + TM_ALIGNMENT;
    if (pages.end < pages.start + least || !tm_pages_use(tm_segment_of(hole), block, size, false))
        return NULL;
    tm_tlsf_take(&arena->tlsf, hole, block, size, TM_INTERNAL);
    tm_annotate_show(block, sizeof(struct parked));
    *(struct parked *)block = (struct parked){.mark = tm_mark_of(block), .pages = pages};
    return (struct parked *)block;
}

static bool park_in(struct tm_arena *arena, size_t unit, size_t least) {
    if (!arena || tm_read(&arena->pages.idle) < least || !tm_arena_try(arena))
        return false;
    char *hole = largest_hole(&arena->tlsf);
    struct tm_segment *segment = hole ? tm_segment_of(hole) : NULL;
    bool usable = segment && !segment->pinned;
    bool done = arena->pages.retained ? tm_huge_purge(&arena->pages, SIZE_MAX)
                                      : usable && tm_block_release_segment(segment);
    struct parked *parked = usable && !done ? take(arena, hole, unit, least) : NULL;
    tm_arena_unlock(arena);
    if (!parked)
        return done;
    /* Or the kernel would fill the gap again, to make a huge page. */
    if (unit < TM_HUGE_PAGE)
        tm_os_advise(segment, segment->bytes, TM_PAGES_SMALL);
    if (tm_os_purge(parked->pages.start, bytes_of(parked)))
        tm_account_refund(&tm_process_heap.account, bytes_of(parked));
    else /* locked pages stay, and count */
        parked->pages.end = parked->pages.start;
    first_parked();
    tm_ring_append(&parked_blocks, &parked->link);
    return true;
}

/* Whole huge pages first. */
bool tm_park_step(void) {
    TM_UNCHECKED;
    unsigned arenas = tm_heap_arena_count(&tm_process_heap);
    for (unsigned i = 0; i < arenas; i++)
        if (park_in(tm_heap_arena(&tm_process_heap, i), TM_HUGE_PAGE, TM_HUGE_PAGE))
            return true;
    for (unsigned i = 0; i < arenas; i++)
        if (park_in(tm_heap_arena(&tm_process_heap, i), tm_os.page_size, TM_PARK_MIN))
            return true;
    return false;
}

size_t tm_unpark_step(void) {
    TM_UNCHECKED;
    struct parked *parked = first_parked();
    if (!parked || !tm_account_charge(&tm_process_heap.account, bytes_of(parked)))
        return 0;
    size_t size = tm_block_size(parked);
    tm_ring_remove(&parked_blocks, &parked->link);
    if (bytes_of(parked))
        tm_os_touch(parked->pages.start, bytes_of(parked));
    parked->mark = 0;
    tm_arena_give(&(void *){parked}, 1);
    return size;
}

static bool is_parked(const char *block) {
    return tm_block_type(block) == TM_INTERNAL && tm_block_size(block) > TM_PARK_MIN &&
           !tm_kind_is_slab(tm_entry_kind(tm_map_entry(block))) &&
           ((const struct parked *)block)->mark == tm_mark_of(block);
}

static void release_if_abandoned(struct tm_segment *segment) {
    struct parked *found[SWEEP_BLOCKS];
    unsigned count = 0;
    for (char *at = segment->run.first; at != segment->run.sentinel; at += tm_block_size(at)) {
        if (tm_block_is_free(at))
            continue;
        if (count == SWEEP_BLOCKS || !is_parked(at))
            return;
        found[count++] = (struct parked *)at;
    }
    while (count--) { /* freeing writes only to their ends, which are resident */
        tm_ring_remove(&parked_blocks, &found[count]->link);
        tm_account_refund(&tm_process_heap.account, -bytes_of(found[count]));
        tm_block_release(segment, (char *)found[count]);
    }
    tm_block_release_segment(segment);
}

void tm_park_sweep(void) {
    TM_UNCHECKED;
    for (unsigned i = 0; i < SWEEP_BATCH && first_parked(); i++) {
        struct tm_segment *segment = tm_segment_of(parked_blocks);
        struct tm_arena *arena = tm_segment_arena(segment);
        parked_blocks = parked_blocks->next;
        if (segment != tm_segment_of(arena) && tm_arena_try(arena)) {
            release_if_abandoned(segment);
            tm_arena_unlock(arena);
        }
    }
}
