/* alloc.h: the heap's whole paths for a block of any type, for the public functions and the layers
 * above. Only tm_malloc_from() samples, follows a route or touches errno. */
#ifndef TM_HEAP_ALLOC_H
#define TM_HEAP_ALLOC_H

#include "heap/self.h"

/* A block, or NULL. The request's alignment is a power of two: at least 16, or 8 for a counted
 * object. Bounded, unless memory has run out: then it gives up caches and free pages, as tm_trim()
 * does, and tries once more. */
void *tm_alloc_for(struct tm_heap *heap, struct tm_request *request);

TM_INLINE void *tm_alloc(struct tm_heap *heap, size_t size, size_t alignment, enum tm_type type,
                         bool zeroed) {
    return tm_alloc_for(
        heap,
        &(struct tm_request){.size = size, .alignment = alignment, .type = type, .zeroed = zeroed});
}

/* As tm_aligned_alloc(), errors and sampling included. A NULL heap is the thread's route, or else
 * the process heap. */
void *tm_malloc_from(struct tm_heap *heap, size_t size, size_t alignment, bool zeroed);

/* Free a block that has been identified. */
void tm_release_as(void *block, struct tm_block_info info);

TM_INLINE void tm_release(void *block) { tm_release_as(block, tm_identify(block)); }

/* The same for a retired block whose magazine is full. */
void tm_release_to_class(void *block, unsigned size_class);

/* A block that grows by small steps gets room: the next size of 15 times a power of two. Programs
 * seldom ask for those, so the size also tells such a block later. */
TM_INLINE size_t tm_with_room(size_t size) {
    size_t power = (size_t)2 << tm_log2(size + tm_max(size / 15, TM_ALIGNMENT) - 1);
    return power - tm_max(power / 16, TM_ALIGNMENT);
}

/* Whether a block is near enough to size to stay as it is. */
TM_INLINE bool tm_is_close(size_t usable, size_t size) {
    if (size > usable)
        return false;
    size_t step = (size_t)1 << tm_log2(usable) >> 3;
    bool loose =
        usable <= TM_SMALL_MAX || (usable < TM_ROOM_BELOW && usable - 15 * step < TM_BLOCK_MIN);
    return usable - size <= tm_max(loose ? usable / 2 + TM_TAG_BYTES : usable / 8, TM_BLOCK_MIN);
}

/* Resize a block without a copy. Returns its address, which changes only for a huge block, or NULL
 * if it takes a new block to do that, or to do it without waste. */
void *tm_resize(void *block, struct tm_block_info info, size_t size);

/* Empty the depots and the calling thread's cache, ask the others to, and give back the heap's free
 * memory. */
void tm_give_up_free_memory(struct tm_heap *heap, bool out_of_memory);

#endif
