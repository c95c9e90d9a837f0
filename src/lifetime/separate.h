/* separate.h: the separate heaps, for the layers above. */
#ifndef TM_LIFETIME_SEPARATE_H
#define TM_LIFETIME_SEPARATE_H

#include "heap/self.h"

/* The heap that a public function means by heap. */
TM_INLINE struct tm_heap *tm_heap_or_process(struct tm_heap *heap) {
    return heap ? heap : &tm_process_heap;
}

/* Go over the live separate heaps without a lock. NULL starts, and ends. A struct tm_heap stays
 * readable for good, but its arenas go when it is destroyed. */
struct tm_heap *tm_separate_next(struct tm_heap *heap);

/* While they are kept, the heaps that tm_separate_next() gives stay whole: a thread that destroys
 * one waits. For one thread at a time. */
void tm_separate_keep(bool keep);

/* Have hook called with each heap that is about to be destroyed. There is one hook. */
void tm_separate_on_destroy(void (*hook)(struct tm_heap *heap));

#endif
