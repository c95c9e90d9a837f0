/* first_call.c: `first_call NAME` makes NAME the process's first call, before any constructor. */
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"
#include "tmmalloc.h"

void cfree(void *block);
void free_sized(void *block, size_t size);
void free_aligned_sized(void *block, size_t alignment, size_t size);
void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void *__libc_valloc(size_t size);
void *__libc_pvalloc(size_t size);
void __libc_free(void *block);

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

static void *block;

/* The entry points that give no block are followed by a malloc. */
#define ENTRY(name, call)                                                                          \
    if (strcmp(argv[1], #name) == 0)                                                               \
    block = (call)

static void before_constructors(int argc, char **argv) {
    CHECK(argc == 2);
    ENTRY(malloc, malloc(100));
    ENTRY(calloc, calloc(10, 10));
    ENTRY(realloc, realloc(NULL, 100));
    ENTRY(reallocarray, reallocarray(NULL, 10, 10));
    ENTRY(aligned_alloc, aligned_alloc(64, 128));
    ENTRY(posix_memalign, posix_memalign(&block, 64, 100) == 0 ? block : NULL);
    ENTRY(memalign, memalign(64, 100));
    ENTRY(valloc, valloc(100));
    ENTRY(pvalloc, pvalloc(100));
    ENTRY(__libc_malloc, __libc_malloc(100 << 20));
    ENTRY(__libc_calloc, __libc_calloc(10, 10));
    ENTRY(__libc_realloc, __libc_realloc(NULL, 100));
    ENTRY(__libc_memalign, __libc_memalign(64, 100));
    ENTRY(__libc_valloc, __libc_valloc(100));
    ENTRY(__libc_pvalloc, __libc_pvalloc(100));
    ENTRY(free, (free(NULL), malloc(100)));
    ENTRY(cfree, (cfree(NULL), cfree(malloc(1)), malloc(100)));
    ENTRY(__libc_free, (__libc_free(NULL), __libc_free(malloc(1)), malloc(100)));
    ENTRY(free_sized, (free_sized(NULL, 0), free_sized(malloc(1), 1), malloc(100)));
    ENTRY(free_aligned_sized, (free_aligned_sized(NULL, 64, 0),
                               free_aligned_sized(aligned_alloc(64, 64), 64, 64), malloc(100)));
    ENTRY(malloc_usable_size, malloc(100 + malloc_usable_size(NULL)));
    ENTRY(malloc_trim, (malloc_trim(0), malloc(100)));
    ENTRY(mallopt, mallopt(M_TRIM_THRESHOLD, -1) ? malloc(100) : NULL);
    ENTRY(mallinfo, (mallinfo(), malloc(100)));
    ENTRY(mallinfo2, (mallinfo2(), malloc(100)));
    ENTRY(malloc_stats, (malloc_stats(), malloc(100)));
    ENTRY(malloc_info, malloc_info(0, stdout) == 0 ? malloc(100) : NULL);
}

__attribute__((section(".preinit_array"),
               used)) static void (*early)(int, char **) = before_constructors;

int main(void) {
    CHECK(block && tm_owns(block) && malloc_usable_size(block) >= 100);
    free(block);
    return 0;
}
