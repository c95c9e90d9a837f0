/* blocks.h: pool blocks in an arena: TLSF, kept in step with the page bitmaps and the counters.
 * The caller holds the arena's lock. */
#ifndef TM_HEAP_BLOCKS_H
#define TM_HEAP_BLOCKS_H

#include "heap/types.h"

TM_INLINE struct tm_segment *tm_segment_of(const void *block) {
    return tm_entry_segment(tm_map_load(block, memory_order_relaxed), block);
}

TM_INLINE enum tm_type tm_block_type(const void *block) {
    return (enum tm_type)(tm_tag(block) & TM_TAG_TYPE);
}

/* Whether a request could be served without a clean page. */
bool tm_block_fits_resident(struct tm_arena *arena, size_t size, size_t alignment);

/* One block for the request's size, alignment and type, or NULL. Sets request->fresh if asked. */
void *tm_block_alloc(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach);

/* Free a block. If that empties a segment from the stock, the segment goes back there. */
void tm_block_free(struct tm_segment *segment, void *block);

/* Make a block hold size bytes without moving it. False if it cannot. */
bool tm_block_resize(struct tm_segment *segment, void *block, size_t size);

/* The two halves of tm_block_free(), for code that cuts blocks itself: count a block as gone out
 * (1) or come back (-1), and free one that is not counted. */
void tm_block_count(struct tm_arena *arena, const void *block, int direction);
void tm_block_release(struct tm_segment *segment, char *block);

#endif
