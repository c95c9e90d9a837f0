/* counted.h: memory for counted objects, in the process heap, in size steps of 8 bytes.
 *
 * A block is aligned to 8, and to 16 if its size is a multiple of 16. Its first 8 bytes are 0 while
 * it is free and when it is handed out, and the layer above keeps them from being 0 while the
 * object lives. That is how a walk tells the two apart. For stricter alignment, use tm_alloc() with
 * TM_COUNTED, and tm_release(). */
#ifndef TM_HEAP_COUNTED_H
#define TM_HEAP_COUNTED_H

#include "heap/alloc.h"
#include "pool/annotate.h"

TM_INLINE bool tm_counted_is_cached(size_t size) {
    return !TM_ANNOTATED && TM_LIKELY(size <= TM_COUNTED_MAX && tm_self.cache);
}

/* NULL if there is no memory. */
TM_INLINE void *tm_counted_alloc(size_t size) {
    void *block =
        tm_counted_is_cached(size) ? tm_magazine_peek(tm_self.cache, tm_counted_class(size)) : NULL;
    if (TM_UNLIKELY(!block))
        return tm_alloc(&tm_process_heap, size, sizeof(tm_mark), TM_COUNTED, false);
    tm_magazine_drop(tm_self.cache, tm_counted_class(size));
    return block;
}

/* Free a block from tm_counted_alloc(size), on any thread. Checks nothing. */
TM_INLINE void tm_counted_free(void *block, size_t size) {
    if (TM_UNLIKELY(!tm_counted_is_cached(size))) {
        tm_release(block);
        return;
    }
    *(tm_mark *)block = 0;
    if (TM_LIKELY(tm_magazine_space(tm_self.cache, tm_counted_class(size))))
        tm_magazine_push(tm_self.cache, tm_counted_class(size), block);
    else
        tm_release_to_class(block, tm_counted_class(size));
}

#endif
