/* huge.h: blocks with memory of their own.
 *
 *   | unused, at least a granule | back pointer and its check | the block ... |
 *
 * The lead keeps the block's first granule, the only one in the page map, wholly ours wherever
 * mremap puts it. A freed block joins its arena's dying list, where it is unmapped a step at a
 * time, unless a new huge block takes it over first. */
#ifndef TM_HEAP_HUGE_H
#define TM_HEAP_HUGE_H

#include "heap/types.h"

/* Whether a request is served here rather than by the pool. */
bool tm_huge_suits(const struct tm_request *request);

/* The descriptor of a block of kind TM_KIND_HUGE. Stops the program if it is not a block. */
struct tm_huge *tm_huge_of(const void *block);

TM_INLINE size_t tm_huge_usable(const struct tm_huge *huge) {
    return (size_t)(huge->memory.end - huge->block);
}

/* For the rest, the caller holds the arena's lock. */

void *tm_huge_alloc(struct tm_arena *arena, struct tm_request *request);
void tm_huge_free(struct tm_huge *huge);

/* Resize without copying. Returns the block's new address, or NULL with the block as it was. */
void *tm_huge_resize(struct tm_huge *huge, size_t size);

/* Unmap up to bytes from the first entry of the dying list. Returns how many were unmapped. */
size_t tm_huge_unmap_dying(struct tm_arena *arena, size_t bytes);

/* Give up every huge block and the dying list, for an arena whose segments go next. */
void tm_huge_discard_all(struct tm_arena *arena);

#endif
