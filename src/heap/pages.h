/* pages.h: which pages of a segment are clean, idle or in use (see struct tm_page_bits).
 * The caller holds the arena's lock. A loop here takes one turn for each 64 pages of a block. */
#ifndef TM_HEAP_PAGES_H
#define TM_HEAP_PAGES_H

#include "heap/types.h"

#define TM_POPULATE_BYTES (64 * TM_KIB)

TM_INLINE size_t tm_pages_words(size_t bytes) { return ((bytes >> tm_os.page_bits) + 63) / 64; }

/* The size at which an arena of this size counts as having grown. */
TM_INLINE size_t tm_pages_growth_mark(size_t committed) {
    return committed + tm_max(committed / 16, 2 * TM_MIB);
}

/* Mark the inside of a new segment's one free block clean. Returns how many bytes that is. */
size_t tm_pages_start(struct tm_segment *segment);

/* Whether a block of this size at this address would take clean pages. */
bool tm_pages_any_clean(const struct tm_segment *segment, const char *block, size_t size);

/* The longest stretch of clean pages within a block that is about to be used. */
struct tm_span tm_pages_longest_clean(const struct tm_segment *segment, char *block, size_t size);

/* Mark the pages under a block as in use, with those that the tags and links beside it need.
 * False, with nothing changed, if the clean ones among them would pass the heap's limit. */
bool tm_pages_use(struct tm_segment *segment, const char *block, size_t size);

/* Mark as idle the pages that a freed block has left empty. hole is the free block it is now in. */
void tm_pages_vacate(struct tm_segment *segment, const char *block, size_t size, const char *hole);

/* Fault in, with one call, the clean pages of a block about to be used and those just after it. */
void tm_pages_populate(struct tm_segment *segment, char *block);

/* Purge one run of the idle pages in a word: only of the old ones, or of any. If there is none,
 * make the word's idle pages old and return false. */
bool tm_pages_purge(struct tm_segment *segment, size_t word, bool only_old);

/* Make every page resident for good. Bulk work. False if that would pass the heap's limit. */
bool tm_pages_pin(struct tm_segment *segment);

#endif
