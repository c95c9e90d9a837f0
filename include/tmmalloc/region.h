/* region.h: bump allocation for values that all die together.
 *
 * One thread uses a region at a time. Its blocks are never freed one by one, and must not be passed
 * to tm_free(). A call that fails leaves the region as it was. */
#ifndef TMMALLOC_REGION_H
#define TMMALLOC_REGION_H

#include "heap.h"

#include <stdint.h>

TM_BEGIN_DECLS

typedef struct tm_region tm_region;
struct tm_rc_type;

/* Make an empty region, in the process heap or in heap.
 *
 * Errors: NULL with errno set to ENOMEM.
 * Cost:   one allocation. */
TM_API TM_MUST_USE tm_region *tm_region_create(void);
TM_API TM_MUST_USE tm_region *tm_region_create_in(tm_heap *heap);

/* Run the clean-ups, and give all the memory back to the heap. NULL is accepted.
 *
 * Errors: none.
 * Cost:   the clean-ups, and one tm_free() for each chunk. */
TM_API void tm_region_destroy(tm_region *region);

/* Allocate size bytes, aligned to 16 or to alignment, which is any power of two. A size of 0 gives
 * a block of its own.
 *
 * Errors: NULL with errno set to EINVAL for another alignment, or to ENOMEM.
 * Cost:   a few inline instructions. When a chunk is full, one allocation and one free at most. */
static inline void *tm_region_alloc(tm_region *region, size_t size);
static inline void *tm_region_aligned_alloc(tm_region *region, size_t alignment, size_t size);

/* Have cleanup(argument) called by the reset, rewind or destruction that passes this point.
 *
 * Contract: clean-ups run latest first, while all the region's blocks are still intact. They may
 *           allocate from the region and add clean-ups, but not rewind, reset or destroy it.
 * Errors:   false with errno set to ENOMEM, or to EINVAL if cleanup is NULL. It will not be called.
 * Cost:     as tm_region_alloc(). */
TM_API TM_MUST_USE bool tm_region_add_cleanup(tm_region *region, void (*cleanup)(void *argument),
                                              void *argument);

/* Run the clean-ups and end the life of every block and mark. The memory is kept for reuse.
 *
 * Errors: none.
 * Cost:   O(1), plus the clean-ups. */
TM_API void tm_region_reset(tm_region *region);

/* A point in a region's history. It may be copied; its fields are the library's. */
typedef struct tm_region_mark {
    void *places[4];
    uintptr_t stamp;
} tm_region_mark;

/* The point that region is at now.
 *
 * Errors: none.
 * Cost:   O(1). */
TM_API tm_region_mark tm_region_get_mark(const tm_region *region);

/* As tm_region_reset(), but only for what came after mark, which stays valid.
 *
 * Contract: region has not been rewound to an earlier point since mark was taken.
 * Errors:   a mark of another region, or from before a reset, stops the program.
 * Cost:     O(1), plus the clean-ups. */
TM_API void tm_region_rewind(tm_region *region, tm_region_mark mark);

/* Give the heap the chunks that are kept for reuse. Returns their bytes.
 *
 * Errors: none.
 * Cost:   one tm_free() for each. */
TM_API size_t tm_region_trim(tm_region *region);

/* Copy value, with length trailing items, into a new counted object (see tmmalloc/rc.h), which
 * outlives the region. The copy retains each reference that type describes.
 *
 * Contract: those references are NULL or counted objects, so promote children first. Other pointers
 *           are copied as they are. length is 0 for a type without items.
 * Errors:   as tm_rc_new(). NULL with errno set to EINVAL if value is NULL, or if type has a
 *           dispose, whose storage a copy cannot share.
 * Cost:     as tm_rc_new(), plus the copy and the retains. */
TM_API TM_MUST_USE void *tm_region_promote(struct tm_rc_type *type, const void *value,
                                           size_t length);

/* What follows is for the inline functions only. ------------------------------------------------
 */

/* The start of every region: the free part of its chunk. end is a multiple of 16. */
struct tm_region_room {
    char *next, *end;
};

TM_API void *tm_region_alloc_slowly(tm_region *region, size_t alignment, size_t size);

static inline void *tm_region_aligned_alloc(tm_region *region, size_t alignment, size_t size) {
    struct tm_region_room *room = (struct tm_region_room *)(void *)region;
    uintptr_t start = ((uintptr_t)room->next + alignment - 1) & (0 - alignment);
    uintptr_t end = (uintptr_t)room->end;
    bool valid = alignment && !(alignment & (alignment - 1));
    bool inside = alignment <= 16 || (start <= end && start >= (uintptr_t)room->next);
    if (!valid || !inside || size - 1 >= end - start)
        return tm_region_alloc_slowly(region, alignment, size);
    room->next = (char *)start + size;
    return (char *)start;
}

static inline void *tm_region_alloc(tm_region *region, size_t size) {
    return tm_region_aligned_alloc(region, 16, size);
}

TM_END_DECLS

#endif
