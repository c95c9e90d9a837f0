/* attributes.c: a program changes a big block's pages and frees it without undoing that, which is
 * safe where glibc unmaps the block. Every case here also runs on glibc. */
#include "memory.h"

#include <stdatomic.h>

enum { GUARD_INSTALL = 102 }; /* madvise, since Linux 6.13 */

enum change { PROTECT, READ_ONLY, GUARD, DONT_FORK, WIPE, DONT_DUMP, HUGE_PAGES, LOCK, CHANGES };
enum part { ALL, FIRST_PAGE, MIDDLE_PAGE, LAST_PAGE, PARTS };

/* A kernel that lacks a change refuses it, which does no harm. */
static void apply(char *block, size_t size, enum change change, enum part part) {
    char *start = block + -(uintptr_t)block % PAGE;
    size_t pages = (size_t)(block + size - start) / PAGE;
    start += PAGE * (part == MIDDLE_PAGE ? pages / 2 : part == LAST_PAGE ? pages - 1 : 0);
    size_t bytes = PAGE * (part == ALL ? pages : 1);
    static const int advice[CHANGES] = {[GUARD] = GUARD_INSTALL,
                                        [DONT_FORK] = MADV_DONTFORK,
                                        [WIPE] = MADV_WIPEONFORK,
                                        [DONT_DUMP] = MADV_DONTDUMP,
                                        [HUGE_PAGES] = MADV_HUGEPAGE};
    if (change == LOCK)
        mlock(start, bytes < MIB ? bytes : MIB);
    else if (advice[change])
        madvise(start, bytes, advice[change]);
    else
        CHECK(mprotect(start, bytes, change == PROTECT ? PROT_NONE : PROT_READ) == 0);
}

/* Every page can be written. */
static char *touched(char *block, size_t size) {
    CHECK(block);
    for (size_t at = 0; at < size; at += PAGE)
        block[at] = 1;
    block[size - 1] = 1;
    return block;
}

static void check_plain(char *block, size_t size) {
    CHECK(!has_flag(touched(block, size), size, "dc wf dd hg lo"));
}

static void *aligned(size_t size) { return aligned_alloc(PAGE, size); }
static void *zeroed(size_t size) { return calloc(1, size); }
static void *grown(size_t size) { return realloc(malloc(size / 8), size); }
static void *(*const makers[])(size_t) = {malloc, aligned, zeroed, grown};

static size_t size_tried;

static void change_and_free(size_t way) {
    size_t size = size_tried;
    char *block = makers[way / CHANGES / PARTS](size);
    CHECK(block);
    apply(block, size, way % CHANGES, way / CHANGES % PARTS);
    free(block);
    CHECK_AT_MOST(status("VmLck:"), 0);
    check_plain(malloc(size), size);
}

/* Each in a new process, since glibc stops mapping a size once it has freed one as large. */
CASE(the_first_large_block_is_restored) {
    for (size_tried = 192 * KIB; size_tried < MIB; size_tried *= 4)
        for (size_t way = 0; way < COUNT_OF(makers) * CHANGES * PARTS; way++)
            in_child(change_and_free, way);
}

CASE(ever_larger_blocks_are_restored) {
    size_t size = 256 * KIB;
    for (unsigned way = 0; way < CHANGES * PARTS; way++, size += size / 10) {
        char *block = malloc(size);
        check_plain(block, size);
        apply(block, size, way % CHANGES, way / CHANGES);
        free(block);
    }
}

CASE(a_larger_block_that_realloc_has_moved_does_not_count) {
    CHECK(realloc(malloc(8 * MIB), 256 * KIB));
    size_tried = MIB;
    in_child(change_and_free, PROTECT);
}

/* Plain turns come between, so that the heap has every reason to keep the mapping. */
static void loop_with_changes(size_t size, unsigned ways) {
    for (unsigned turn = 0; turn < 3 * ways; turn++) {
        char *block = malloc(size);
        check_plain(block, size);
        if (turn % 3 == 2)
            apply(block, size, turn / 3 % CHANGES, (turn / 3 + turn / 3 / CHANGES) % PARTS);
        free(block);
        CHECK_AT_MOST(status("VmLck:"), 0);
    }
}

CASE(a_loop_of_huge_blocks_gets_plain_ones) { loop_with_changes(33 * MIB, CHANGES); }

CASE(so_does_a_loop_above_the_programs_own_threshold) {
    CHECK(mallopt(M_MMAP_THRESHOLD, 256 << 10) == 1);
    loop_with_changes(MIB, CHANGES * PARTS);
}

CASE(the_tail_that_realloc_cuts_off_is_restored) {
    CHECK(mallopt(M_MMAP_THRESHOLD, 256 << 10) == 1);
    for (unsigned turn = 0; turn < 3 * CHANGES; turn++) {
        char *block = touched(malloc(4 * MIB), 4 * MIB);
        if (turn % 3 == 2)
            apply(block + 2 * MIB, 2 * MIB, turn / 3, ALL);
        block = realloc(block, MIB);
        char *next = malloc(2 * MIB);
        check_plain(next, 2 * MIB);
        free(next);
        check_plain(block = realloc(block, 4 * MIB), 4 * MIB);
        free(block);
    }
}

static void shrink_with_changed_tail(size_t change) {
    char *block = touched(malloc(2 * MIB), 2 * MIB);
    apply(block + MIB, MIB, change, ALL);
    check_plain(realloc(block, MIB / 2), MIB / 2);
    check_plain(malloc(MIB), MIB);
}

CASE(so_is_the_tail_of_a_first_large_block) {
    for (size_t change = 0; change < CHANGES; change++)
        in_child(shrink_with_changed_tail, change);
}

static void *_Atomic passed[8]; /* the exchange pairs with itself, and hands a block over */

static void *change_and_pass_on(void *first_seed) {
    unsigned seed = (unsigned)(uintptr_t)first_seed;
    for (int turn = 0; turn < 400; turn++) {
        size_t size = 300 * KIB + (size_t)rand_r(&seed) % (300 * KIB);
        char *block = touched(malloc(size), size);
        if (rand_r(&seed) % 2)
            apply(block, size, rand_r(&seed) % CHANGES, rand_r(&seed) % PARTS);
        free(atomic_exchange(&passed[rand_r(&seed) % 8], block));
    }
    return NULL;
}

/* Some of these frees find the block's arena busy, and must leave it on a list. */
CASE(changed_blocks_may_be_freed_by_any_thread) {
    CHECK(mallopt(M_MMAP_THRESHOLD, 256 << 10) == 1);
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(change_and_pass_on, (void *)i, STACK);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join(threads[i]);
    for (size_t i = 0; i < COUNT_OF(passed); i++)
        free(passed[i]);
    malloc_trim(0);
    CHECK_AT_MOST(status("VmLck:"), 0);
}

static void map_and_give_back(size_t size) {
    char *own = mmap(NULL, size / 2, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(own != MAP_FAILED);
    memset(own, 'o', size / 2);
    free(filled(size, 1));
    malloc_trim(0);
    CHECK(all_bytes_are(own, size / 2, 'o'));
}

static void fork_after_a_block_that_is_not_inherited(size_t size) {
    for (int turn = 0; turn < 3 && size > 32 * MIB; turn++)
        free(malloc(size));
    char *block = malloc(size);
    CHECK(block);
    apply(block, size, DONT_FORK, ALL);
    free(block);
    in_child(map_and_give_back, size);
}

CASE(a_child_keeps_what_it_maps_in_such_a_blocks_place) {
    FOR_EACH_SIZE(fork_after_a_block_that_is_not_inherited, 4 * MIB, 40 * MIB);
}
