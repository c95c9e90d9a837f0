/* inspect.h: looking into a heap. A NULL heap is the process heap.
 * For a pool, see tm_pool_walk() and tm_pool_verify(). */
#ifndef TMMALLOC_INSPECT_H
#define TMMALLOC_INSPECT_H

#include "base.h"

TM_BEGIN_DECLS

struct tm_heap;

/* Called for each live block, with its usable size. A counted object's block starts at its header.
 * Return false to stop. */
typedef bool tm_visitor(void *block, size_t size, bool counted, void *context);

/* Visit every live block of heap once, in no promised order. Returns true if that was done.
 *
 * Contract: visit may allocate and free, but not leave by longjmp or an exception. A block that any
 *           thread allocates or frees meanwhile may be visited or not. In the child of a fork, what
 *           another thread was changing at the fork is left out.
 * Errors:   false with errno set to ECANCELED (visit stopped it), EBUSY (a part of the heap stayed
 *           busy and was left out, as in a walk within a walk) or EFAULT (the heap is damaged).
 * Cost:     bulk work, in proportion to the heap. No other thread waits for it. */
TM_API bool tm_walk(struct tm_heap *heap, tm_visitor *visit, void *context);

/* Whether every invariant of heap holds. It follows no pointer that it has not checked first. Other
 * threads' caches, and parts of the heap that stay busy, are left out.
 *
 * Errors: a damaged heap gives false, and one line on stderr that says what is wrong and where.
 * Cost:   bulk work, in proportion to the heap. No other thread waits for it. */
TM_API bool tm_verify(struct tm_heap *heap);

TM_END_DECLS

#endif
