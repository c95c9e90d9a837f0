/* malloc.h: a plain allocation from a given heap, for the public functions of the layers above. */
#ifndef TM_HEAP_MALLOC_H
#define TM_HEAP_MALLOC_H

#include "heap/types.h"

/* As tm_aligned_alloc(), errors and sampling included. A NULL heap is the thread's route, or else
 * the process heap. */
void *tm_malloc_from(struct tm_heap *heap, size_t size, size_t alignment, bool zeroed);

#endif
