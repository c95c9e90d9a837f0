/* blocks.h: what the files of this tier ask of an arena whose lock they hold. */
#ifndef TM_ARENA_BLOCKS_H
#define TM_ARENA_BLOCKS_H

#include "heap/arena/arena.h"

/* How far an arena may go to serve a request. */
enum tm_reach {
    TM_REACH_RESIDENT, /* only pages that take memory already */
    TM_REACH_MAPPED,   /* clean pages too */
    TM_REACH_GROW,     /* a new segment too */
};

/* ---- blocks.c: TLSF, kept in step with the pages and the counters ---- */

/* A block whose pages are exposed (see tm_pages_are_exposed) says so by a bit of its size. */
enum { TM_EXPOSED_BIT = 64 };

TM_INLINE bool tm_block_is_exposed(const void *block) {
    size_t size = tm_block_size(block);
    return size >= TM_GLIBC_MAPS_FROM && size & TM_EXPOSED_BIT &&
           tm_block_type(block) != TM_INTERNAL;
}

/* Whether a request could be served without a clean page. */
bool tm_block_fits_resident(struct tm_arena *arena, size_t size, size_t alignment);

/* One block for the request's size, alignment and type, or NULL. Sets request->fresh if asked. */
void *tm_block_alloc(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach);

/* Cut up to most more blocks like a plain one from the resident hole right after it. */
unsigned tm_block_repeat(struct tm_arena *arena, char *block, void **blocks, unsigned most);

/* Free blocks[0], and as one with it those next in line that adjoin it. Returns how many. */
unsigned tm_block_free(struct tm_segment *segment, void *const *blocks, unsigned count);

/* Make a block hold size bytes without moving it. False if it cannot. */
bool tm_block_resize(struct tm_segment *segment, void *block, size_t size);

/* The two halves of tm_block_free(), for code that cuts blocks itself: count a block as gone out
 * (1) or come back (-1), and free one that is not counted. */
void tm_block_count(struct tm_arena *arena, const void *block, int direction);
void tm_block_release(struct tm_segment *segment, char *block);

/* Whether a segment has no used block and does not hold its arena; and releasing it if so. */
bool tm_block_segment_is_empty(const struct tm_segment *segment);
bool tm_block_release_segment(struct tm_segment *segment);

/* ---- arena.c ---- */

/* Add an arena to heap, and return it locked. NULL if there is no memory or no slot for it. */
struct tm_arena *tm_arena_create(struct tm_heap *heap);

/* Serve a request, and return how many blocks it got. */
unsigned tm_arena_serve(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach);

/* Free up to TM_BATCH pending blocks. False if none could be had. */
bool tm_arena_drain(struct tm_arena *arena);

#endif
