/* arguments.c: arguments and results. Every case here also runs on glibc, and must pass there. */
#include <sys/mman.h>

#include "cases.h"

/* Hides a value from the compiler, which would warn about it. */
static size_t opaque(size_t value) {
    volatile size_t copy = value;
    return copy;
}

static bool aligned(const void *block, size_t alignment) {
    return block && opaque((uintptr_t)block) % alignment == 0;
}

CASE(every_block_is_aligned_to_16) {
    for (size_t size = 0; size < 70 * KIB; size += 1 + size / 64) {
        void *blocks[200];
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            CHECK(aligned(blocks[i] = malloc(size), 16));
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            free(blocks[i]);
    }
}

CASE(any_power_of_two_aligns) {
    const size_t largest = sizeof(size_t) == 8 ? 2048 * MIB : 256 * MIB;
    for (size_t alignment = sizeof(void *); alignment <= largest; alignment *= 2) {
        for (size_t i = 0; i < COUNT_OF(sizes); i++) {
            size_t size = sizes[i];
            char *blocks[3] = {memalign(alignment, size), aligned_alloc(alignment, size)};
            CHECK(posix_memalign((void **)&blocks[2], alignment, size) == 0);
            for (size_t j = 0; j < COUNT_OF(blocks); j++)
                CHECK(aligned(blocks[j], alignment) && malloc_usable_size(blocks[j]) >= size);
            blocks[0][0] = blocks[1][0] = blocks[1][size - 1] = 'x';
            blocks[0] = realloc(blocks[0], 1);
            CHECK(blocks[0] && blocks[0][0] == 'x');
            if (size <= MIB || alignment == largest) {
                blocks[1] = realloc(blocks[1], 2 * size);
                CHECK(blocks[1] && blocks[1][0] == 'x' && blocks[1][size - 1] == 'x');
            }
            for (size_t j = 0; j < COUNT_OF(blocks); j++)
                free(blocks[j]);
        }
    }
}

CASE(valloc_and_pvalloc_use_pages) {
    size_t page = (size_t)getpagesize();
    CHECK(aligned(valloc(0), page) && aligned(valloc(1), page) && aligned(pvalloc(0), page));
    void *block = pvalloc(page + 1);
    CHECK(aligned(block, page) && malloc_usable_size(block) >= 2 * page);
}

CASE(zero_sizes_give_blocks_of_their_own) {
    void *blocks[] = {malloc(0),        malloc(0),       calloc(0, 5),         calloc(5, 0),
                      realloc(NULL, 0), memalign(64, 0), aligned_alloc(64, 0), NULL};
    CHECK(posix_memalign(&blocks[COUNT_OF(blocks) - 1], 64, 0) == 0);
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        CHECK(blocks[i]);
        for (size_t j = 0; j < i; j++)
            CHECK(blocks[i] != blocks[j]);
    }
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
}

CASE(realloc_to_zero_frees) {
    size_t before = status("VmSize:");
    for (int i = 0; i < 1000; i++)
        CHECK(!realloc(malloc(MIB), 0) && !reallocarray(malloc(MIB), 0, 8));
    CHECK_AT_MOST(status("VmSize:"), before + 64 * MIB);
}

CASE(null_is_accepted) {
    free(NULL);
    CHECK(malloc_usable_size(NULL) == 0);
    CHECK(malloc_usable_size(realloc(NULL, 10)) >= 10);
    CHECK(malloc_usable_size(reallocarray(NULL, 10, 10)) >= 100);
}

CASE(odd_alignments) {
    for (int i = 0; i < 100; i++) {
        CHECK(aligned(memalign(opaque(0), 8), 16) && aligned(memalign(opaque(3), 8), 16));
        CHECK(aligned(memalign(opaque(48), 8), 64) && aligned(memalign(opaque(4097), 8), 8192));
    }
    CHECK(!memalign(opaque(SIZE_MAX / 2 + 2), 8) && errno == EINVAL);
    CHECK(!memalign(opaque(SIZE_MAX / 2 + 1), 8) && errno == ENOMEM);
    void *block = aligned_alloc(opaque(48), 96);
    CHECK(runs_on_glibc_before("2.38") ? aligned(block, 64) : !block && errno == EINVAL);
}

CASE(a_failed_posix_memalign_leaves_its_output) {
    void *result = &result;
    const size_t bad[] = {0, 1, sizeof(void *) / 2, 24, SIZE_MAX};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        CHECK(posix_memalign(&result, bad[i], 8) == EINVAL);
    CHECK(posix_memalign(&result, 64, opaque(SIZE_MAX - 64)) == ENOMEM);
    CHECK(posix_memalign(&result, opaque(SIZE_MAX / 2 + 1), 8) == ENOMEM);
    CHECK(result == &result);
}

#define CHECK_NO_MEMORY(call) CHECK((errno = 0, !(call) && errno == ENOMEM))
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wuse-after-free"
#endif

static void refuse(size_t size) {
    CHECK_NO_MEMORY(malloc(size));
    CHECK_NO_MEMORY(calloc(1, size));
    CHECK_NO_MEMORY(calloc(size, size));
    CHECK_NO_MEMORY(valloc(size));
    CHECK_NO_MEMORY(pvalloc(size));
    CHECK_NO_MEMORY(memalign(32, size));
    CHECK_NO_MEMORY(memalign(1024 * MIB, size));
    CHECK_NO_MEMORY(aligned_alloc(opaque(SIZE_MAX / 2 + 1), size));
}

CASE(impossible_sizes_never_wrap) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *block = filled(sizes[i], 7);
        for (size_t gap = 0; gap < 128 * MIB; gap += 1 + gap / 4) {
            const size_t impossible[] = {SIZE_MAX - gap, (size_t)PTRDIFF_MAX + 1 + gap,
                                         sizeof gap == 8 ? PTRDIFF_MAX - gap : SIZE_MAX};
            for (size_t j = 0; j < COUNT_OF(impossible); j++) {
                refuse(impossible[j]);
                CHECK_NO_MEMORY(realloc(block, impossible[j]));
            }
        }
        size_t wraps_to_16 = opaque(SIZE_MAX / 16 + 2);
        CHECK_NO_MEMORY(calloc(wraps_to_16, 16));
        CHECK_NO_MEMORY(reallocarray(block, wraps_to_16, 16));
        CHECK(all_bytes_are(block, sizes[i], 7));
        free(block);
    }
}

CASE(usable_bytes_are_usable_and_kept) {
    for (size_t size = 1; size < 48 * MIB; size += 1 + size / (size < MIB ? 8 : 1)) {
        void *blocks[100];
        size_t count = size < 8 * KIB ? COUNT_OF(blocks) : 1;
        for (size_t i = 0; i < count; i++) {
            CHECK((blocks[i] = malloc(size)) && malloc_usable_size(blocks[i]) >= size);
            memset(blocks[i], (int)i + 1, malloc_usable_size(blocks[i]));
        }
        for (size_t i = 0; i < count; i++) {
            size_t usable = malloc_usable_size(blocks[i]);
            void *grown = realloc(blocks[i], 2 * usable);
            CHECK(grown && all_bytes_are(grown, usable, (unsigned char)(i + 1)));
            free(grown);
        }
    }
}

CASE(free_keeps_errno) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *blocks[300];
        size_t count = sizes[i] <= MIB ? COUNT_OF(blocks) : 2;
        for (size_t j = 0; j < count; j++)
            CHECK((blocks[j] = malloc(sizes[i])));
        for (size_t j = 0; j < count; j++) {
            errno = EDOM;
            free(blocks[j]);
            CHECK(errno == EDOM);
        }
    }
}

/* The kernel refuses to purge locked pages, so they keep their contents. */
CASE(calloc_zeroes_locked_pages) {
    for (size_t i = 0; sizes[i] <= MIB; i++) {
        void *blocks[4];
        for (size_t j = 0; j < COUNT_OF(blocks); j++)
            if (mlock(blocks[j] = filled(sizes[i], 0xff), sizes[i]) != 0)
                skip("mlock is not allowed");
        for (size_t j = 0; j < COUNT_OF(blocks); j++)
            free(blocks[j]);
        malloc_trim(0);
        for (size_t j = 0; j < 2 * COUNT_OF(blocks); j++)
            CHECK(all_bytes_are(calloc(1, sizes[i]), sizes[i], 0));
    }
}

CASE(calloc_zeroes_used_memory) {
    for (size_t size = 1; size < 4 * MIB; size += 1 + size / 4) {
        for (int trim = 0; trim < 2; trim++) {
            free(filled(size, 0xff));
            if (trim)
                malloc_trim(0);
            void *block = calloc(size, 1);
            CHECK(block && all_bytes_are(block, size, 0));
            free(memset(block, 0xff, size));
        }
    }
}

CASE(calloc_leaves_fresh_pages_alone) {
    size_t before = resident();
    CHECK(calloc(256, MIB));
    for (int i = 0; i < 32; i++)
        CHECK(calloc(8, MIB) && calloc(1, MIB));
    CHECK_AT_MOST(resident(), before + 8 * MIB);
}

/* Work is counted, not timed: the bytes that moved while small enough to be copied rather than
 * remapped, and the page faults that copying anything larger would take. */
CASE(growth_by_pages_is_linear) {
    const size_t step = 4096, final = 256 * MIB, remapped_from = 32 * MIB;
    size_t moved = 0, faults = page_faults();
    char *buffer = NULL;
    for (size_t size = 0; size < final; size += step) {
        uintptr_t old = (uintptr_t)buffer;
        CHECK((buffer = realloc(buffer, size + step)));
        moved += (uintptr_t)buffer != old && size < remapped_from ? size : 0;
        buffer[size] = (char)(size / step);
    }
    for (size_t size = 0; size < final; size += step)
        CHECK(buffer[size] == (char)(size / step));
    CHECK_AT_MOST(moved, 2 * final);
    CHECK_AT_MOST(page_faults() - faults, 2 * final / step);
    CHECK_AT_MOST(status("VmHWM:"), final + final / 2);
}

static void *call_while_cancelled(void *finished) {
    CHECK(pthread_cancel(pthread_self()) == 0);
    churn(1, 5000);
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        free(realloc(calloc(1, sizes[i]), 2 * sizes[i]));
    malloc_trim(0);
#ifdef __GLIBC__
    mallopt(M_MMAP_MAX, 0);
    mallinfo2();
    malloc_stats();
#endif
    *(bool *)finished = true;
    pthread_testcancel();
    return NULL;
}

CASE(no_call_is_a_cancellation_point) {
    int real_stderr = dup(STDERR_FILENO);
    CHECK(dup2(open("/dev/null", O_WRONLY), STDERR_FILENO) == STDERR_FILENO);
    bool finished = false;
    void *result = NULL;
    pthread_join(start_thread(call_while_cancelled, &finished, STACK), &result);
    dup2(real_stderr, STDERR_FILENO);
    CHECK(finished && result == PTHREAD_CANCELED);
}
