/* alloc.h: the heap's whole paths for a block of any type, for the public functions and the layers
 * above. Nothing here samples, follows a route or touches errno. */
#ifndef TM_HEAP_ALLOC_H
#define TM_HEAP_ALLOC_H

#include "heap/types.h"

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

struct tm_block_info {
    unsigned kind;
    enum tm_type type;
    size_t usable;
};

/* What a block is. Stops the program if it is not a live block of ours. A counted object's layer
 * must see for itself that the object is not free. */
struct tm_block_info tm_identify(const void *block);

/* Free a block that has been identified. */
void tm_release_as(void *block, struct tm_block_info info);

TM_INLINE void tm_release(void *block) { tm_release_as(block, tm_identify(block)); }

/* Whether a block is near enough to size to stay as it is. */
TM_INLINE bool tm_is_close(struct tm_block_info info, size_t size) {
    size_t slack = tm_kind_is_slab(info.kind) ? info.usable / 2 : info.usable / 8;
    return size <= info.usable && info.usable - size <= tm_max(slack, TM_BLOCK_MIN);
}

/* Resize a block without a copy. Returns its address, which changes only for a huge block, or NULL
 * if it takes a new block to do that, or to do it without waste. */
void *tm_resize(void *block, struct tm_block_info info, size_t size);

/* Empty the calling thread's cache, ask the others to, and give back the heap's free memory. */
void tm_give_up_free_memory(struct tm_heap *heap, bool insist);

#endif
