/* segment.h: making and releasing segments. The caller holds the arena's lock. */
#ifndef TM_HEAP_SEGMENT_H
#define TM_HEAP_SEGMENT_H

#include "heap/types.h"

/* A zeroed arena inside its own first segment, which is never released. NULL on failure. */
struct tm_arena *tm_segment_create_with_arena(struct tm_heap *heap);

/* Give arena a segment whose one free block has at least this size. Returns that block, or NULL. */
char *tm_segment_create(struct tm_arena *arena, size_t size);

TM_INLINE bool tm_segment_holds_arena(const struct tm_segment *segment) {
    return (uintptr_t)segment->arena - (uintptr_t)segment < segment->bytes;
}

/* Release segment if it has no used block and is not the arena's first. Says whether it did. */
bool tm_segment_release_if_empty(struct tm_segment *segment);

/* Return a segment's memory whatever is in it, for a heap that is being destroyed. */
void tm_segment_discard(struct tm_segment *segment);

/* Whether the options ask the heap to keep all its memory, as glibc's real-time recipe does. */
bool tm_segments_are_kept(void);

#endif
