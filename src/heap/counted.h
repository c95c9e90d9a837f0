/* counted.h: memory for counted objects, in the process heap, in size steps of 8 bytes.
 *
 * A block is aligned to 8, and to 16 if its size is a multiple of 16. Its first 8 bytes are 0 while
 * it is free and when it is handed out, and the layer above keeps them from being 0 while the
 * object lives. That is how a walk tells the two apart. For stricter alignment, use tm_alloc() with
 * TM_COUNTED, and tm_release(). */
#ifndef TM_HEAP_COUNTED_H
#define TM_HEAP_COUNTED_H

#include "heap/alloc.h"
#include "heap/cache.h"
#include "heap/chores.h"
#include "pool/annotate.h"

/* The bin for blocks of this size, or NULL if they must go the slow way. */
TM_INLINE struct tm_bin *tm_counted_bin(size_t size) {
    if (TM_ANNOTATED || TM_UNLIKELY(size > TM_COUNTED_MAX || !tm_self.cache))
        return NULL;
    return &tm_self.cache->bins[tm_counted_class(size)];
}

/* NULL if there is no memory. */
TM_INLINE void *tm_counted_alloc(size_t size) {
    struct tm_bin *bin = tm_counted_bin(size);
    uint32_t count = bin ? tm_bin_count(bin) : 0;
    if (TM_LIKELY(count)) {
        tm_bin_set_count(bin, count - 1);
        return bin->slots[count - 1];
    }
    tm_chores_nudge(&tm_process_heap);
    return tm_alloc(&tm_process_heap, size, sizeof(tm_mark), TM_COUNTED, false);
}

/* Free a block from tm_counted_alloc(size), on any thread. Checks nothing. */
TM_INLINE void tm_counted_free(void *block, size_t size) {
    struct tm_bin *bin = tm_counted_bin(size);
    if (TM_UNLIKELY(!bin)) {
        tm_release(block);
        return;
    }
    *(tm_mark *)block = 0;
    uint32_t count = tm_bin_count(bin);
    if (TM_LIKELY(count != bin->capacity)) {
        bin->slots[count] = block;
        tm_bin_set_count(bin, count + 1);
        return;
    }
    tm_cache_put(tm_self.cache, tm_counted_class(size), block);
    tm_chores_nudge(&tm_process_heap);
}

#endif
