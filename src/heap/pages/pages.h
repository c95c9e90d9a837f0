/* pages.h: the lowest tier of the heap, which deals in pages.
 *
 * Each arena has a struct tm_pages: its segments, in which it cuts pool blocks, and its huge
 * blocks. A page of a segment is in use, idle (free, but it takes memory) or clean (it reads as
 * zeros and takes none). Unless a comment says otherwise, the caller holds the arena's lock. A loop
 * here takes one turn for each 64 pages of the call's block. */
#ifndef TM_PAGES_PAGES_H
#define TM_PAGES_PAGES_H

#include "base/ring.h"
#include "heap/pages/account.h"
#include "heap/pages/headroom.h"
#include "heap/policy.h"
#include "os/os.h"

/* The state of 64 pages, a bit each. Only a page wholly inside a free block, clear of its links and
 * its footer, can be clean or idle. */
struct tm_page_word {
    struct tm_link link; /* in the idle list, while idle is not 0 */
    size_t since_ms;     /* when a page last fell idle here */
    uint64_t clean, idle;
};

/* A stretch of whole granules:  | struct tm_segment | its words | prefix | blocks ... | sentinel */
struct tm_segment {
    struct tm_link link;
    /* Written once. Whoever holds one of the segment's blocks may read these without the lock. */
    struct tm_pages *pages;
    size_t bytes;
    struct tm_run run;
    enum tm_page_advice advice;
    /* It stays resident: none of its pages is ever clean or idle. Set under the lock. Atomic for
     * tm_pages_restore(), which is right with either value, so it pairs with nothing. */
    atomic_bool pinned;
    bool cold;              /* some of its pages may never have been faulted in */
    atomic_bool warming;    /* the background thread is at that; its release lets the segment go */
    size_t committed, idle; /* bytes that are not clean, and bytes that are idle */
    size_t reached;         /* no page from this one on has been used yet */
    struct tm_page_word words[];
};

/* A block with a mapping of its own:  | struct tm_huge ... | pointer to it, and a check | block ...
 * The lead before the block is a granule or more. So the block's first granule, the only one in the
 * page map, is wholly ours wherever mremap puts it. A retained mapping has only this header. */
struct tm_huge {
    struct tm_link link;
    struct tm_pages *pages;
    char *block, *end;
    size_t since_ms; /* when it was retained */
    unsigned type;
    atomic_bool freed; /* relaxed: it only exposes a second free */
    bool retain;       /* set by tm_huge_retire() */
};

struct tm_pages {
    struct tm_account *account;
    tm_counter mapped, committed; /* bytes, summed over the segments */
    tm_counter idle;              /* the same, and the retained mappings */
    tm_counter oldest_ms;         /* when the oldest idle page fell idle, while there is one */
    tm_counter huge_blocks, huge_bytes;
    size_t retained_bytes;
    size_t reported_idle; /* what the account has been told */
    size_t dense_bytes;   /* of the latest clean pages, how many went to blocks that fill them */
    struct tm_link *segments, *huge;
    struct tm_link *idle_words, *retained; /* the oldest first */
    void *spare_leaf;
};

TM_INLINE struct tm_segment *tm_segment_of(const void *block) {
    return tm_entry_segment(tm_map_load(block, memory_order_relaxed), block);
}

TM_INLINE unsigned tm_pool_kind(const struct tm_account *account) {
    return account->separate ? TM_KIND_SEPARATE : TM_KIND_POOL;
}

/* ---- segment.c ---- */

/* A segment with prefix zeroed bytes just before run.first - 16, and then a run of at least size.
 * held is how much the arena has mapped already, and growing is the request's. NULL on failure.
 * Needs no lock. */
struct tm_segment *tm_segment_create(struct tm_account *account, size_t prefix, size_t size,
                                     size_t held, bool growing);
void tm_segment_attach(struct tm_segment *segment, struct tm_pages *pages);

/* Detach a segment and return its memory. False, with the segment as it was, if the kernel refuses.
 */
bool tm_segment_release(struct tm_segment *segment);

/* Return the memory of a segment that is not attached, whatever is in it. */
void tm_segment_discard(struct tm_segment *segment, struct tm_account *account);

/* Whether the options ask the heap to keep all its memory, as glibc's real-time recipe does. */
bool tm_segments_are_kept(void);

/* Whether glibc would have given a block of this size a mapping of its own. A program may then
 * count on free() to undo what it did to the pages, and tm_pages_restore() does that. Neither needs
 * the lock. */
bool tm_pages_are_exposed(size_t size);
void tm_pages_restore(char *block, size_t size, bool moved);

/* Return all the memory, live blocks included. The segment that holds pages itself goes last. */
void tm_pages_dismantle(struct tm_pages *pages);

/* ---- bitmaps.c ---- */

/* Whether a block of this size at this address would take clean pages. */
bool tm_pages_any_clean(const struct tm_segment *segment, const char *block, size_t size);

/* The longest stretch of clean pages within a block that is about to be used. */
struct tm_span tm_pages_longest_clean(const struct tm_segment *segment, char *block, size_t size);

/* Mark the pages under a block as in use, with those that the tags and links beside it need.
 * dense says that all will be written soon. False, with nothing changed, at the heap's limit. */
bool tm_pages_use(struct tm_segment *segment, const char *block, size_t size, bool dense);

/* Mark as idle the pages that a freed block has left empty. hole is the free block it is now in. */
void tm_pages_vacate(struct tm_segment *segment, const char *block, size_t size, const char *hole);

/* Give back the oldest idle run or retained mapping, or most bytes of it, with one system call.
 * Returns how many bytes are idle no longer. */
size_t tm_pages_purge(struct tm_pages *pages, size_t most);

/* The segment that it would purge next, or NULL. */
struct tm_segment *tm_pages_oldest_segment(const struct tm_pages *pages);

/* Count every page as resident, for a caller that will make it so. False at the heap's limit. */
bool tm_pages_commit_all(struct tm_segment *segment);

/* Make every page resident, and if asked for good. Bulk work. False at the heap's limit. */
bool tm_pages_warm(struct tm_segment *segment, bool pin);

/* ---- huge.c ---- */

/* Whether a block should get a mapping of its own. Needs no lock. */
bool tm_huge_suits(size_t size, bool growing);

/* The header of a block of kind TM_KIND_HUGE. Stops the program if it is not a block. No lock. */
struct tm_huge *tm_huge_of(const void *block);
bool tm_huge_is_at(const struct tm_huge *huge, const void *block);

/* Whether a page, which may be unmapped, is the header of a block's mapping. */
TM_INLINE bool tm_huge_starts_at(const void *page) {
    const char *block = (const char *)page + tm_mapping_unit();
    return tm_map_entry(block) == TM_KIND_HUGE && tm_huge_is_at(page, block);
}

TM_INLINE size_t tm_huge_usable(const struct tm_huge *huge) {
    return (size_t)(huge->end - huge->block);
}

/* NULL on failure. For a block that the caller will zero, *fresh may receive a part that is zero.
 */
struct tm_huge *tm_huge_alloc(struct tm_pages *pages, size_t size, size_t alignment,
                              struct tm_span *fresh);

/* A free has two halves. The first, without the lock, decides whether the mapping is retained for a
 * loop or unmapped. If the second has to wait, tm_huge_scrub() makes the block safe to write. */
void tm_huge_retire(struct tm_huge *huge);
void tm_huge_scrub(struct tm_huge *huge);
void tm_huge_free(struct tm_huge *huge);

/* Unmap up to most bytes of the oldest retained mapping, which there must be. Returns how many. */
size_t tm_huge_purge(struct tm_pages *pages, size_t most);

/* Resize without copying. Returns the block's new address, or NULL with the block as it was. */
void *tm_huge_resize(struct tm_huge *huge, size_t size);

#endif
