/* source.h: where a heap's memory comes from (its stock, then the kernel), and the account of it.
 */
#ifndef TM_HEAP_SOURCE_H
#define TM_HEAP_SOURCE_H

#include "heap/types.h"

#define TM_HUGE_PAGE (2 * TM_MIB)

/* What the sizes of all mappings are a multiple of. */
TM_INLINE size_t tm_source_unit(void) { return tm_max(TM_GRANULE, tm_os.page_size); }

/* Count bytes as committed. False, with nothing counted, if that would pass a limit. */
bool tm_source_charge(struct tm_heap *heap, size_t bytes);
void tm_source_refund(struct tm_heap *heap, size_t bytes);

/* The two halves of a charge, for memory that the kernel may yet refuse: only a confirmed one
 * counts towards the peak. */
bool tm_source_charge_ahead(struct tm_heap *heap, size_t bytes);
void tm_source_confirm(struct tm_heap *heap);

/* Count a change in the mapped bytes that did not come about through this file. */
void tm_source_count_mapped(struct tm_heap *heap, size_t added, size_t removed);

/* Take at least bytes from the heap's stock: resident, and not zero. Empty on failure.
 * for_good says that the heap will keep it to the end. */
struct tm_span tm_source_take(struct tm_heap *heap, size_t bytes, bool for_good);

/* Map fresh pages if the heap may, as tm_os_map() does, with the page map prepared. */
char *tm_source_map(struct tm_heap *heap, size_t bytes, size_t alignment, size_t lead);

/* Return memory to where it came from. False if the kernel refused. */
bool tm_source_give(struct tm_heap *heap, char *start, size_t bytes);

/* The same when there will be no second try, with a refund of the bytes that were committed. If the
 * kernel refuses, the addresses are lost, but not the memory. */
void tm_source_discard(struct tm_heap *heap, char *start, size_t bytes, size_t committed);

/* Put back the page map's entries for memory that is about to be returned. */
void tm_source_unmark(struct tm_heap *heap, char *start, size_t bytes);

#endif
