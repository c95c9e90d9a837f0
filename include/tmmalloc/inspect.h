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

/* Start to sample allocations, at the option profile_rate, unless that has begun. It goes on until
 * the process ends. Earlier blocks stay out of the profile. Returns 0.
 *
 * Errors: -1, one line on stderr that names the cause, and errno set to ENOMEM.
 * Cost:   loads the unwinder. From then on a sampled allocation is not bounded. */
TM_API int tm_profile_start(void);

/* Write the live and the cumulative allocations by call stack to file, for pprof and for
 * `tmmalloc report`. Returns 0.
 *
 * Errors: -1 with errno set as by open() or write(), or to EINVAL if nothing is being sampled.
 * Cost:   linear in the number of stacks, and in the symbol tables of their code. */
TM_API int tm_profile_write(const char *file);

/* Have the calling thread's allocations and frees listed, with their call stacks, until the
 * matching tm_watch_end(). Sections nest. Unless the option watch or watch_status is set, both
 * functions do nothing, so they can stay in a release.
 *
 * Errors: none.
 * Cost:   constant. A thread's first section makes a few system calls. A watched call takes its
 *         stack, and is not bounded. */
TM_API void tm_watch_begin(void);

/* End the calling thread's innermost section, if it has one.
 *
 * Errors: none.
 * Cost:   constant. */
TM_API void tm_watch_end(void);

TM_END_DECLS

#endif
