/* blocks.c: allocating, freeing and resizing an arena's pool blocks. */
#include "heap/blocks.h"

#include "heap/pages.h"
#include "heap/segment.h"
#include "options/options.h"
#include "pool/annotate.h"

/* An arena this large is growing in earnest, and the pages next in line will be wanted soon. */
#define POPULATE_ABOVE (2 * TM_MIB)

enum { RESIDENT_LOOKS = 4 };

void tm_block_count(struct tm_arena *arena, const void *block, int direction) {
    if (tm_block_type(block) == TM_INTERNAL)
        return;
    size_t usable = tm_block_usable(block), change = usable * (size_t)direction;
    tm_add(&arena->usage.pool[tm_log2(usable)].blocks, (size_t)direction);
    tm_add(&arena->usage.pool[tm_log2(usable)].bytes, change);
    tm_add(&arena->used, change);
}

static bool is_resident(char *hole, size_t size, size_t alignment) {
    return !tm_pages_any_clean(tm_segment_of(hole), tm_tlsf_place(hole, alignment), size);
}

/* The best fit would take clean pages. If the arena has idle ones, a few larger holes get a look.
 */
static char *find_resident_beyond(struct tm_arena *arena, char *hole, size_t size,
                                  size_t alignment) {
    if (tm_read(&arena->idle) < size + 2 * TM_POPULATE_BYTES)
        return NULL;
    for (unsigned look = 0; look < RESIDENT_LOOKS; look++) {
        size_t larger = tm_block_size(hole) + TM_ALIGNMENT;
        hole = larger < TM_BLOCK_MAX ? tm_tlsf_find(&arena->tlsf, larger, alignment) : NULL;
        if (!hole || is_resident(hole, size, alignment))
            return hole;
    }
    return NULL;
}

bool tm_block_fits_resident(struct tm_arena *arena, size_t size, size_t alignment) {
    size = tm_block_size_for(size);
    char *hole = tm_tlsf_find(&arena->tlsf, size, alignment);
    return hole && (is_resident(hole, size, alignment) ||
                    find_resident_beyond(arena, hole, size, alignment));
}

static char *find_hole(struct tm_arena *arena, const struct tm_request *request, size_t size,
                       enum tm_reach reach) {
    /* Room for a growing block to double in place keeps the copying linear in its final size. */
    char *hole = request->growing ? tm_tlsf_find(&arena->tlsf, 2 * size, TM_ALIGNMENT) : NULL;
    if (!hole)
        hole = tm_tlsf_find(&arena->tlsf, size, request->alignment);
    if (hole || reach != TM_REACH_GROW)
        return hole;
    bool aligned = request->alignment > TM_ALIGNMENT;
    return tm_segment_create(arena, aligned ? size + request->alignment + TM_BLOCK_MIN : size);
}

void *tm_block_alloc(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach) {
    if (request->size > TM_BLOCK_MAX)
        return NULL;
    size_t size = tm_block_size_for(request->size);
    char *hole = find_hole(arena, request, size, reach);
    if (!hole)
        return NULL;
    bool resident = is_resident(hole, size, request->alignment);
    char *better = resident ? NULL : find_resident_beyond(arena, hole, size, request->alignment);
    hole = better ? better : hole;
    struct tm_segment *segment = tm_segment_of(hole);
    char *block = tm_tlsf_place(hole, request->alignment);
    struct tm_span fresh = {0};
    if (!resident && !better) {
        if (reach == TM_REACH_RESIDENT)
            return NULL;
        if (request->zeroed)
            fresh = tm_pages_longest_clean(segment, block, size);
        /* A larger block may never be touched. */
        else if (size <= TM_GRANULE && tm_read(&arena->committed) > POPULATE_ABOVE &&
                 tm_option(huge_pages) != 1)
            tm_pages_populate(segment, block);
    }
    if (!tm_pages_use(segment, block, size))
        return NULL;
    tm_tlsf_take(&arena->tlsf, hole, block, size, request->type);
    tm_block_count(arena, block, 1);
    request->fresh = fresh;
    if (request->type == TM_INTERNAL)
        tm_annotate_show(block, request->size);
    return block;
}

void tm_block_release(struct tm_segment *segment, char *block) {
    size_t size = tm_block_size(block);
    char *hole = tm_tlsf_release(&segment->arena->tlsf, segment->run, block);
    tm_pages_vacate(segment, block, size, hole);
}

void tm_block_free(struct tm_segment *segment, void *block) {
    size_t size = tm_run_check_used(segment->run, block);
    tm_annotate_hide(block, size);
    tm_block_count(segment->arena, block, -1);
    tm_block_release(segment, block);
    if (segment->pinned && tm_stock_holds(tm_heap_stock(segment->arena->heap), segment))
        tm_segment_release_if_empty(segment);
}

bool tm_block_resize(struct tm_segment *segment, void *block, size_t size) {
    struct tm_arena *arena = segment->arena;
    size_t old = tm_block_size(block);
    size = tm_block_size_for(size); /* at most PTRDIFF_MAX, so it does not wrap */
    if (size > old && (!tm_tlsf_can_grow(segment->run, block, size) ||
                       !tm_pages_use(segment, (char *)block + old, size - old)))
        return false;
    tm_block_count(arena, block, -1);
    char *rest = NULL;
    if (size > old)
        tm_tlsf_grow(&arena->tlsf, block, size);
    else if ((rest = tm_tlsf_split(block, size)))
        tm_block_release(segment, rest);
    tm_block_count(arena, block, 1);
    return true;
}
