/* tmmalloc.h: the process heap.
 *
 * Any thread may call any function here at any time, but not from a signal handler. "Bounded"
 * means a fixed number of steps whatever the heap's size or history, with no wait for another
 * thread. In libtmmalloc, malloc and its family use this same heap, and the two may be mixed. */
#ifndef TMMALLOC_H
#define TMMALLOC_H

#include "tmmalloc/base.h"

TM_BEGIN_DECLS

/* Allocate size bytes, aligned to 16. A size of 0 gives a block of its own.
 *
 * Errors: NULL with errno set to ENOMEM.
 * Cost:   bounded. */
TM_API TM_ALLOCATES void *tm_malloc(size_t size);

/* Allocate count * size bytes of zeros.
 *
 * Errors: NULL with errno set to ENOMEM, also when the product overflows.
 * Cost:   bounded, plus the zeroing. Pages fresh from the kernel are not touched. */
TM_API TM_ALLOCATES void *tm_calloc(size_t count, size_t size);

/* Allocate size bytes at a multiple of alignment, which is any power of two.
 *
 * Errors: NULL with errno set to EINVAL for another alignment, or to ENOMEM.
 * Cost:   bounded. */
TM_API TM_ALLOCATES void *tm_aligned_alloc(size_t alignment, size_t size);

/* Resize block, in place where possible, keeping its usable bytes up to the new size.
 *
 * Contract: a NULL block allocates. A size of 0 frees block and returns NULL, as in glibc.
 * Errors:   NULL with errno set to ENOMEM; block is then intact. Misuse is as for tm_free().
 * Cost:     bounded, plus the copy if the block moves. */
TM_API TM_MUST_USE void *tm_realloc(void *block, size_t size);

/* Free block, which any thread may have allocated. NULL is accepted, and errno is kept.
 *
 * Errors: a double free, a pointer that is not a block or a smashed boundary tag prints one line
 *         and raises SIGABRT.
 * Cost:   bounded. */
TM_API void tm_free(void *block);

/* The bytes of block that may be used: at least what was asked for, and 0 for NULL.
 *
 * Errors: misuse is as for tm_free().
 * Cost:   bounded. */
TM_API size_t tm_usable_size(const void *block);

/* Whether pointer lies in memory that tmmalloc manages. True for every live block, and false for
 * every block of another allocator. It does not say that a block is live. Never reads *pointer.
 *
 * Errors: none.
 * Cost:   two loads. */
TM_API bool tm_owns(const void *pointer);

/* Give the kernel every free page now, those between live blocks too, after emptying the calling
 * thread's cache. Returns the bytes given back. A reserve is kept.
 *
 * Errors: none. An arena that stays busy is skipped.
 * Cost:   bulk work, in proportion to the heap. */
TM_API size_t tm_trim(void);

/* Map and touch bytes of memory, from which all later calls are served without a system call or
 * a page fault while it lasts. Call it once, before the threads with deadlines start. The options
 * reserve_lock and reserve_grow apply.
 *
 * Errors: -1, one line on stderr that names the cause, and errno set to EINVAL (below 1 MiB),
 *         EBUSY (there is a reserve already), ENOMEM, or EPERM (mapped and in use, but not locked).
 * Cost:   bulk work, in proportion to bytes. */
TM_API int tm_reserve(size_t bytes);

/* Set an option as its environment variable would: tm_option_set("purge_delay", "250ms").
 * tmmalloc(7) lists the options. Returns 0.
 *
 * Errors: -1, one line on stderr that names the cause, and errno set to EINVAL (unknown name, bad
 *         value, or an option that is only read at start-up). The option keeps its value.
 * Cost:   linear in the text, plus what the option starts, such as a thread. */
TM_API int tm_option_set(const char *name, const char *value);

/* The library's version, such as "0.1.0". The text is static.
 *
 * Errors: none.
 * Cost:   O(1). */
TM_API const char *tm_version(void);

TM_END_DECLS

#endif
