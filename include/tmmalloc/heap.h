/* heap.h: separate heaps, which can be measured, capped, and destroyed with all that is in them.
 *
 * Any thread may allocate from a heap. Its blocks go to tm_free(), tm_realloc() and
 * tm_usable_size() like any others (in libtmmalloc, to free() and realloc() too), and stay in their
 * heap when they are resized. Where a function takes a heap, NULL means the process heap. */
#ifndef TMMALLOC_HEAP_H
#define TMMALLOC_HEAP_H

#include "base.h"

TM_BEGIN_DECLS

typedef struct tm_heap tm_heap;

/* Make a heap without a limit. It takes memory from the reserve or the kernel as it needs it, and
 * counts towards the process's limit.
 *
 * Errors: NULL with errno set to ENOMEM.
 * Cost:   one allocation at most. It waits for no other thread. */
TM_API TM_MUST_USE tm_heap *tm_heap_create(void);

/* Make a heap that lives in memory and never asks the kernel for more.
 *
 * Contract: memory may have any alignment, and may be a block of another heap. It is the heap's
 *           until tm_heap_destroy(). Only whole, aligned pieces of 16 KiB are used.
 * Errors:   NULL with errno set to ENOMEM, or to EINVAL if memory is NULL or too small. 64 KiB are
 *           enough where pages are 16 KiB or less. tmmalloc/pool.h serves smaller memory.
 * Cost:     as tm_heap_create(), plus a mapping for each 4 GiB of addresses new to tmmalloc. */
TM_API TM_MUST_USE tm_heap *tm_heap_create_in(void *memory, size_t bytes);

/* Free every block of heap, and the heap. NULL is accepted, and does nothing.
 *
 * Contract: no other thread is using heap or its blocks, or is routed to it. The calling thread's
 *           route to it ends.
 * Errors:   destroying a heap twice stops the program, unless a new heap has taken its place.
 * Cost:     bulk work, in proportion to the heap's mappings and not to its blocks. */
TM_API void tm_heap_destroy(tm_heap *heap);

/* Cap the memory that heap can keep resident, its own bookkeeping and fragmentation included.
 * SIZE_MAX lifts the cap. A cap below what the heap has takes nothing away, and stops its growth.
 *
 * Errors: NULL stops the program: the option limit caps the process heap.
 * Cost:   O(1). */
TM_API void tm_heap_set_limit(tm_heap *heap, size_t bytes);

/* As tm_malloc(), tm_calloc() and tm_aligned_alloc(), errors and costs included, but from heap. */
TM_API TM_ALLOCATES void *tm_heap_alloc(tm_heap *heap, size_t size);
TM_API TM_ALLOCATES void *tm_heap_calloc(tm_heap *heap, size_t count, size_t size);
TM_API TM_ALLOCATES void *tm_heap_aligned_alloc(tm_heap *heap, size_t alignment, size_t size);

/* Send the calling thread's tm_malloc() and its family (in libtmmalloc, malloc and new too) to
 * heap. Returns where they went before; pass that in to end the route.
 *
 * Contract: what libc allocates meanwhile lands in heap too, such as a stream's buffer on its first
 *           use. heap must then not be destroyed while libc may still use that.
 * Errors:   none.
 * Cost:     O(1). */
TM_API tm_heap *tm_heap_route(tm_heap *heap);

/* As tm_trim(), but for heap alone. Memory that the caller supplied is kept.
 *
 * Errors: none.
 * Cost:   bulk work, in proportion to the heap. */
TM_API size_t tm_heap_trim(tm_heap *heap);

TM_END_DECLS

#endif
