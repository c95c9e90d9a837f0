/* kernel.c: what the heap asks of the kernel, and what it may not rely on. */
#include "memory.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

/* The advice on a block: for huge pages, against them, or neither. */
static const char *advice_on(const void *block) {
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0)
        skip("the kernel has no transparent huge pages");
    return has_flag(block, 1, "hg") ? "for" : has_flag(block, 1, "nh") ? "against" : "none";
}

static void *last_of_a_large_heap(void) {
    void *block = NULL;
    for (int i = 0; i < 2000; i++)
        CHECK((block = malloc(60 * KIB)));
    return block;
}

static void check_advice(const char *small_heap, const char *large_heap, const char *huge_block) {
    CHECK(!strcmp(advice_on(malloc(100)), small_heap));
    CHECK(!strcmp(advice_on(last_of_a_large_heap()), large_heap));
    for (int turn = 0; turn < 4; turn++) { /* new, and then reused */
        char *block = realloc(malloc(40 * MIB), 64 * MIB);
        CHECK(block && !strcmp(advice_on(block + 60 * MIB), huge_block));
        free(block);
    }
}

CASE(only_a_small_heap_is_advised_against_huge_pages) { check_advice("against", "none", "none"); }

/* env: HUGE_PAGES=on */
CASE(huge_pages_on_asks_for_them_everywhere) { check_advice("for", "for", "for"); }

/* env: HUGE_PAGES=off */
CASE(huge_pages_off_means_never) { check_advice("against", "against", "against"); }

/* env: HUGE_PAGES=off */
CASE(a_restored_block_gets_the_heaps_advice_again) {
    char *block = aligned_alloc(PAGE, 4 * MIB);
    CHECK(block && !strcmp(advice_on(block), "against"));
    CHECK(madvise(block, 4 * MIB, MADV_HUGEPAGE) == 0);
    free(block);
    CHECK(!strcmp(advice_on((char *)malloc(4 * MIB) + 2 * MIB), "against"));
}

CASE(m_mmap_max_caps_the_mappings) {
    CHECK(mallopt(M_MMAP_THRESHOLD, 256 << 10) == 1 && mallopt(M_MMAP_MAX, 10) == 1);
    void *blocks[40];
    for (int round = 0; round < 3; round++) {
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            blocks[i] = filled(MIB, (int)i);
        CHECK(mallinfo2().hblks == 10);
        for (size_t i = 0; i < COUNT_OF(blocks); i++) {
            CHECK(all_bytes_are(blocks[i] = realloc(blocks[i], 2 * MIB), MIB, (unsigned char)i));
            CHECK_AT_MOST(mallinfo2().hblks, 10);
        }
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            free(blocks[i]);
        CHECK(mallinfo2().hblks == 0);
    }
}

/* Linux allows a process 65,530 mappings, and each hole between two blocks makes one more. */
CASE(a_low_threshold_leaves_the_program_most_mappings) {
    CHECK(mallopt(M_MMAP_THRESHOLD, 128 << 10) == 1);
    for (int i = 0; i < 40000; i++)
        CHECK(malloc(128 * KIB));
    CHECK_AT_MOST(mallinfo2().hblks, 65530 / 2);
}

/* Blocks that were written all over, or only here and there, come back through calloc. */
static void dirty_and_calloc(size_t size) {
    for (size_t turn = 0; turn < 8; turn++) {
        size_t bytes = size - turn % 3 * (size / 16);
        char *block = calloc(1, bytes), *other = calloc(1, size / 2);
        CHECK(block && all_bytes_are(block, bytes, 0));
        CHECK(other && all_bytes_are(other, size / 2, 0));
        for (size_t at = 0; at < bytes; at += turn % 4 == 3 ? size / 5 : 1024)
            block[at] = other[at / 2] = 1;
        block[malloc_usable_size(block) - 1] = 1;
        free(block);
        if (turn == 6)
            malloc_trim(0);
        free(other);
    }
}

CASE(calloc_zeroes_reused_memory) { FOR_EACH_SIZE(dirty_and_calloc, 300 * KIB, 6 * MIB, 36 * MIB); }

/* As qemu-user did before version 7.1. */
static void let_madvise_do_nothing(void) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO), /* with an error number of 0 */
    };
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
              &(struct sock_fprog){COUNT_OF(filter), filter}) != 0)
        skip("seccomp is not available");
}

static void purge_holes_and_calloc(size_t size) {
    void *holes[64];
    for (size_t i = 0; i < COUNT_OF(holes); i++) {
        holes[i] = filled(size, 1);
        filled(size, 1);
    }
    for (size_t i = 0; i < COUNT_OF(holes); i++)
        free(holes[i]);
    malloc_trim(0);
    for (size_t i = 0; i < COUNT_OF(holes); i++)
        CHECK(all_bytes_are(calloc(1, size), size, 0));
}

CASE(calloc_zeroes_where_purging_does_nothing) {
    let_madvise_do_nothing();
    FOR_EACH_SIZE(purge_holes_and_calloc, 20 * KIB, 600 * KIB);
    FOR_EACH_SIZE(dirty_and_calloc, 6 * MIB, 36 * MIB);
}
