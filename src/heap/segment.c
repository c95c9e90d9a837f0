/* segment.c: segments come from the heap's source, and grow with their arena.
 *
 *   | struct tm_segment | page bitmaps | the arena, in its first segment | blocks ... | sentinel */
#include "heap/segment.h"

#include "heap/pages.h"
#include "heap/source.h"
#include "options/options.h"
#include "pool/annotate.h"

#include <string.h>

#define SEGMENT_MIN TM_MIB
#define SEGMENT_MAX (64 * TM_MIB)

bool tm_segments_are_kept(void) {
    return tm_option(purge_delay) == TM_NEVER && tm_option(mmap_threshold) == TM_NEVER;
}

static size_t header_bytes(size_t bytes) {
    size_t bitmaps = tm_pages_words(bytes) * sizeof(struct tm_page_bits);
    return tm_round_up(sizeof(struct tm_segment) + bitmaps, TM_CACHE_LINE);
}

/* A size for a segment with this much room after its header. A stock rounds it up to its unit,
 * and a mapping to whole pages, whose bitmaps are in the sum. */
static size_t bytes_for(struct tm_heap *heap, size_t room) {
    struct tm_stock *stock = tm_heap_stock(heap);
    size_t most = room + room / 1024 + 2 * tm_source_unit() + (stock ? stock->unit : 0);
    return tm_round_up(header_bytes(most) + TM_ALIGNMENT + room, TM_GRANULE);
}

/* Memory from the stock is in small pieces, since an arena may sit on a piece that it hardly uses.
 * A large block gets a piece of just its size, which goes back to the stock with it. */
static struct tm_span take_from_stock(struct tm_heap *heap, size_t least, size_t wanted,
                                      bool for_good) {
    struct tm_stock *stock = tm_heap_stock(heap);
    if (!stock)
        return (struct tm_span){0};
    wanted = tm_min(wanted, tm_min(tm_stock_bytes(stock) / 16, tm_read(&heap->limit) / 16));
    struct tm_span memory = {0};
    if (wanted > least && least < SEGMENT_MIN)
        memory = tm_source_take(heap, wanted, for_good);
    return memory.start ? memory : tm_source_take(heap, least, for_good);
}

static struct tm_span map_fresh(struct tm_heap *heap, size_t least, size_t wanted) {
    size_t unit = tm_source_unit(), alignment = tm_option(huge_pages) == 1 ? TM_HUGE_PAGE : unit;
    least = tm_round_up(least, unit);
    size_t bytes = tm_round_up(tm_max(least, wanted), alignment);
    char *start = tm_source_map(heap, bytes, alignment, 0);
    /* Near a limit on address space: the smallest usual size, and then the least that will do. */
    if (!start && bytes > SEGMENT_MIN && least < SEGMENT_MIN)
        start = tm_source_map(heap, bytes = SEGMENT_MIN, unit, 0);
    if (!start && bytes > least)
        start = tm_source_map(heap, bytes = least, unit, 0);
    return (struct tm_span){start, start ? start + bytes : NULL};
}

/* A segment that belongs to no arena yet, with skip bytes set aside before its blocks. */
static struct tm_segment *obtain(struct tm_heap *heap, size_t skip, size_t size, size_t wanted) {
    if (size > TM_SEGMENT_LIMIT / 2)
        return NULL;
    size_t least = bytes_for(heap, skip + size);
    struct tm_span memory = take_from_stock(heap, least, wanted, skip != 0);
    bool stocked = memory.start != NULL;
    if (!stocked)
        memory = map_fresh(heap, least, wanted);
    if (!memory.start)
        return NULL;

    struct tm_segment *segment = (struct tm_segment *)memory.start;
    size_t bytes = (size_t)(memory.end - memory.start);
    if (stocked)
        memset(memory.start + header_bytes(bytes), 0, skip);
    *segment = (struct tm_segment){
        .bytes = bytes,
        .run = {memory.start + header_bytes(bytes) + skip + TM_ALIGNMENT, memory.end},
        .pinned = stocked};
    segment->committed = stocked ? bytes : bytes - tm_pages_start(segment);
    if (tm_source_charge(heap, segment->committed))
        return segment;
    tm_source_discard(heap, memory.start, bytes, 0);
    return NULL;
}

static void attach(struct tm_segment *segment, struct tm_arena *arena) {
    segment->arena = arena;
    tm_ring_append(&arena->segments, &segment->link);
    tm_add(&arena->mapped, segment->bytes);
    tm_add(&arena->committed, segment->committed);
    tm_map_set((char *)segment, segment->bytes, segment, tm_heap_kind(arena->heap));
    tm_tlsf_add(&arena->tlsf, segment->run);
    tm_annotate_hide(segment->run.first, (size_t)(segment->run.sentinel - segment->run.first));
}

struct tm_arena *tm_segment_create_with_arena(struct tm_heap *heap) {
    struct tm_segment *segment = obtain(heap, sizeof(struct tm_arena), TM_KIB, SEGMENT_MIN);
    if (!segment)
        return NULL;
    struct tm_arena *arena = (struct tm_arena *)((char *)segment + header_bytes(segment->bytes));
    arena->heap = heap;
    arena->tlsf = (struct tm_tlsf){.rows = arena->rows,
                                   .row_count = TM_ARENA_ROWS,
                                   .key = tm_tlsf_key((uintptr_t)tm_os.secret << 4)};
    attach(segment, arena);
    return arena;
}

char *tm_segment_create(struct tm_arena *arena, size_t size) {
    /* Room for a few such blocks, and a quarter of what there is: few segments, and little of the
     * address space unused. Kept memory is faulted in, so it grows by no more than it must. */
    bool kept = tm_segments_are_kept();
    size_t share = tm_max(tm_read(&arena->mapped) / 4, 4 * tm_min(size, SEGMENT_MAX));
    size_t wanted = tm_max(SEGMENT_MIN, kept ? 0 : tm_min(share, SEGMENT_MAX));
    struct tm_segment *segment = obtain(arena->heap, 0, size, wanted);
    if (!segment)
        return NULL;
    attach(segment, arena);
    if (kept)
        tm_os_touch(segment->run.first + size,
                    (size_t)(segment->run.sentinel - segment->run.first) - size);
    return segment->run.first;
}

/* False, with the segment as it was, if the kernel refuses. */
static bool give_back(struct tm_segment *segment) {
    struct tm_heap *heap = segment->arena->heap;
    size_t committed = segment->committed;
    tm_source_unmark(heap, (char *)segment,
                     segment->bytes); /* first: the addresses may be reused */
    if (!tm_source_give(heap, (char *)segment, segment->bytes))
        return false;
    tm_source_refund(heap, committed);
    return true;
}

void tm_segment_discard(struct tm_segment *segment) {
    struct tm_heap *heap = segment->arena->heap;
    tm_source_unmark(heap, (char *)segment, segment->bytes);
    tm_source_discard(heap, (char *)segment, segment->bytes, segment->committed);
}

bool tm_segment_release_if_empty(struct tm_segment *segment) {
    struct tm_arena *arena = segment->arena;
    struct tm_run run = segment->run;
    if (!tm_block_is_free(run.first) || run.first + tm_block_size(run.first) != run.sentinel ||
        tm_segment_holds_arena(segment))
        return false;
    if (arena->sweep_segment == segment) {
        arena->sweep_segment = (struct tm_segment *)tm_ring_after(arena->segments, &segment->link);
        arena->sweep_word = 0;
    }
    size_t idle = segment->idle;
    tm_tlsf_remove(&arena->tlsf, run);
    tm_ring_remove(&arena->segments, &segment->link);
    tm_subtract(&arena->mapped, segment->bytes);
    tm_subtract(&arena->committed, segment->committed);
    if (!give_back(segment)) {
        attach(segment, arena);
        arena->segments = &segment->link; /* in front, where a walk has been already */
        return false;
    }
    tm_subtract(&arena->idle, idle);
    return true;
}
