/* malloc.c: libc's allocation functions, each a thin call into the heap.
 * Where the C standard leaves a choice, they choose as glibc does. */
#include <errno.h>
#include <malloc.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <gnu/libc-version.h>
#endif

#include "deep_bind.h"
#include "heap/fast.h"
#include "preload.h"
#include "tmmalloc.h"

/* Libc's headers do not declare these, or not in every version. */
#pragma GCC diagnostic ignored "-Wmissing-prototypes"

static void *fail_with(int error) {
    errno = error;
    return NULL;
}

static bool is_foreign(const void *block) {
    return block && !tm_map_owns(block) && !tm_owns(block);
}

TM_API void *malloc(size_t size) {
    void *block = tm_fast_alloc(size);
    return TM_LIKELY(block) ? block : tm_malloc(size);
}

TM_NOINLINE void tm_preload_free(void *block) {
    if (!block)
        return;
    if (tm_map_owns(block)) /* so this copy's heap is the one that runs */
        tm_free_missed(block);
    else if (tm_owns(block))
        tm_free(block);
    else
        tm_foreign_free(block);
}

TM_API void free(void *block) {
    if (TM_UNLIKELY(!tm_fast_free(block)))
        tm_preload_free(block);
}

TM_API void *calloc(size_t count, size_t size) {
    const void *caller = __builtin_return_address(0);
    if (TM_UNLIKELY(tm_deep_bind_watches(caller)))
        return tm_deep_bind_calloc(count, size, caller);
    size_t bytes;
    void *block = __builtin_mul_overflow(count, size, &bytes) ? NULL : tm_fast_alloc(bytes);
    return TM_LIKELY(block) ? memset(block, 0, bytes) : tm_calloc(count, size);
}

static TM_NOINLINE void *realloc_elsewhere(void *block, size_t size) {
    return is_foreign(block) ? tm_foreign_realloc(block, size) : tm_realloc(block, size);
}

TM_API void *realloc(void *block, size_t size) {
    if (TM_LIKELY(!block || tm_map_owns(block)))
        return tm_realloc(block, size);
    return realloc_elsewhere(block, size);
}

static TM_NOINLINE size_t usable_size_slowly(void *block) {
    return is_foreign(block) ? tm_foreign_usable_size(block) : tm_usable_size(block);
}

TM_API size_t malloc_usable_size(void *block) {
    size_t usable = tm_fast_usable_size(block);
    return TM_LIKELY(usable) ? usable : usable_size_slowly(block);
}

/* These three call realloc and free by name, to stay right in a program that wraps those. */

TM_API void *reallocarray(void *block, size_t count, size_t size) {
    size_t bytes;
    return __builtin_mul_overflow(count, size, &bytes) ? fail_with(ENOMEM) : realloc(block, bytes);
}

TM_API void free_sized(void *block, size_t size) {
    (void)size;
    free(block);
}

TM_API void free_aligned_sized(void *block, size_t alignment, size_t size) {
    (void)alignment;
    (void)size;
    free(block);
}

/* Any alignment is rounded up to a power of two, if there is one. */
static void *allocate_roughly_aligned(size_t alignment, size_t size) {
    if (alignment > SIZE_MAX / 2 + 1)
        return fail_with(EINVAL);
    return tm_aligned_alloc(alignment <= 1 ? 1 : (size_t)2 << tm_log2(alignment - 1), size);
}

TM_API void *memalign(size_t alignment, size_t size) {
    return allocate_roughly_aligned(alignment, size);
}

/* Until 2.38, glibc's aligned_alloc was memalign. Since then it refuses an odd alignment. A library
 * built on an older one may run on either. */
static bool rounds_odd_alignments(void) {
#if defined __GLIBC__ && __GLIBC__ == 2 && __GLIBC_MINOR__ < 38
    return strverscmp(gnu_get_libc_version(), "2.38") < 0;
#else
    return false;
#endif
}

TM_API void *aligned_alloc(size_t alignment, size_t size) {
    if (TM_UNLIKELY(!tm_is_power_of_two(alignment)) && rounds_odd_alignments())
        return allocate_roughly_aligned(alignment, size);
    return tm_aligned_alloc(alignment, size);
}

static TM_NOINLINE int posix_memalign_slowly(void **result, size_t alignment, size_t size) {
    void *block = tm_aligned_alloc(alignment, size);
    if (block)
        *result = block;
    return block ? 0 : ENOMEM;
}

TM_API int posix_memalign(void **result, size_t alignment, size_t size) {
    if (!tm_is_power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    void *block = tm_fast_aligned_alloc(alignment, size);
    if (TM_UNLIKELY(!block))
        return posix_memalign_slowly(result, alignment, size);
    *result = block;
    return 0;
}

TM_API void *valloc(size_t size) { return tm_aligned_alloc((size_t)getpagesize(), size); }

TM_API void *pvalloc(size_t size) {
    size_t page = (size_t)getpagesize();
    return size > SIZE_MAX - page ? fail_with(ENOMEM)
                                  : tm_aligned_alloc(page, tm_round_up(size, page));
}

/* Old programs call cfree. Wrappers of malloc call the __libc_ names to reach the real one. */
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmissing-attributes"
#endif
#define ALIAS(name, target) TM_API __typeof__(target)(name) __attribute__((alias(#target)))
ALIAS(cfree, free);
ALIAS(__libc_malloc, malloc);
ALIAS(__libc_free, free);
ALIAS(__libc_calloc, calloc);
ALIAS(__libc_realloc, realloc);
ALIAS(__libc_memalign, memalign);
ALIAS(__libc_valloc, valloc);
ALIAS(__libc_pvalloc, pvalloc);
