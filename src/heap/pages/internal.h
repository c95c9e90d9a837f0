/* internal.h: what the files of this tier ask of each other. */
#ifndef TM_PAGES_INTERNAL_H
#define TM_PAGES_INTERNAL_H

#include "heap/pages/pages.h"

/* ---- source.c: where a heap's memory comes from: its stock, the headroom, the kernel ---- */

/* Take at least bytes from the stock, which are resident and not zero. for_good says that the heap
 * will keep them to the end. Empty on failure. */
struct tm_span tm_source_take(struct tm_account *account, size_t bytes, bool for_good);

/* Take from the headroom if the heap may, as tm_headroom_take() does. */
struct tm_span tm_source_take_ready(struct tm_account *account, size_t least, size_t wanted);

/* Map fresh pages if the heap may, as tm_os_map() does, with the page map prepared. */
char *tm_source_map(struct tm_account *account, size_t bytes, size_t alignment, size_t lead,
                    enum tm_page_advice advice);

/* Return a segment, or a huge block's memory, to where it came from. False if the kernel refused.
 */
bool tm_source_give(struct tm_account *account, char *start, size_t bytes, bool segment);

/* The same when there will be no second try, with a refund of the bytes that were committed. If the
 * kernel refuses, the addresses are lost, but not the memory. */
void tm_source_discard(struct tm_account *account, char *start, size_t bytes, size_t committed,
                       bool segment);

/* Put back the page map's entries for memory that is about to be returned. */
void tm_source_unmark(struct tm_account *account, char *start, size_t bytes);

/* ---- bitmaps.c ---- */

TM_INLINE size_t tm_pages_words(size_t bytes) { return ((bytes >> tm_os.page_bits) + 63) / 64; }

/* Mark the inside of a new segment's one free block clean. Returns how many bytes that is. */
size_t tm_pages_start_clean(struct tm_segment *segment);

/* Take a segment's words out of the idle list. */
void tm_pages_forget_idle(struct tm_segment *segment);

/* After a change to the idle list or the retained mappings: count it, and if asked tell the account
 * at once. */
void tm_pages_count_idle(struct tm_pages *pages, size_t change, bool at_once);

#endif
