/* source.c: taking, returning and counting a heap's memory. Counters here are relaxed statistics,
 * except that the read-modify-write on committed is what enforces a limit. */
#include "heap/source.h"

#include "options/options.h"
#include "pool/annotate.h"

static size_t add_to(tm_counter *counter, size_t n) {
    return atomic_fetch_add_explicit(counter, n, memory_order_relaxed) + n;
}

/* Of two racing threads the lower may win: a peak is close, not exact. */
static void note_peak(tm_counter *peak, size_t value) {
    if (value > tm_read(peak))
        tm_write(peak, value);
}

static bool charge_one(struct tm_heap *heap, size_t bytes) {
    /* Look first: while a refused charge is in the count, other threads' requests fail too. */
    size_t limit = tm_read(&heap->limit);
    if (bytes > limit || tm_read(&heap->committed) > limit - bytes)
        return false;
    if (add_to(&heap->committed, bytes) <= limit)
        return true;
    add_to(&heap->committed, -bytes);
    return false;
}

bool tm_source_charge_ahead(struct tm_heap *heap, size_t bytes) {
    if (!charge_one(heap, bytes))
        return false;
    if (!heap->parent || charge_one(heap->parent, bytes))
        return true;
    add_to(&heap->committed, -bytes);
    return false;
}

void tm_source_confirm(struct tm_heap *heap) {
    for (; heap; heap = heap->parent)
        note_peak(&heap->peak_committed, tm_read(&heap->committed));
}

bool tm_source_charge(struct tm_heap *heap, size_t bytes) {
    if (!tm_source_charge_ahead(heap, bytes))
        return false;
    tm_source_confirm(heap);
    return true;
}

void tm_source_refund(struct tm_heap *heap, size_t bytes) {
    for (; heap; heap = heap->parent) /* at most two turns */
        add_to(&heap->committed, -bytes);
}

void tm_source_count_mapped(struct tm_heap *heap, size_t added, size_t removed) {
    for (; heap; heap = heap->parent)
        note_peak(&heap->peak_mapped, add_to(&heap->mapped, added - removed));
}

struct tm_span tm_source_take(struct tm_heap *heap, size_t bytes, bool for_good) {
    struct tm_stock *stock = tm_heap_stock(heap);
    if (!stock)
        return (struct tm_span){0};
    char *start = for_good ? tm_stock_take_highest(stock, &bytes) : tm_stock_take(stock, &bytes);
    if (!start)
        return (struct tm_span){0};
    tm_annotate_show(start, bytes);
    tm_source_count_mapped(heap, bytes, 0);
    return (struct tm_span){start, start + bytes};
}

char *tm_source_map(struct tm_heap *heap, size_t bytes, size_t alignment, size_t lead) {
    bool reserved = tm_heap_stock(heap) != NULL;
    if (heap->confined || (reserved && !tm_option(reserve_grow)))
        return NULL;
    char *start = tm_os_map(bytes, alignment, lead, tm_option(huge_pages) == 1);
    if (!start)
        return NULL;
    if (!tm_map_prepare(start, bytes)) {
        tm_os_unmap(start, bytes);
        return NULL;
    }
    if (reserved)
        add_to(&tm_process_heap.overflows, 1);
    tm_source_count_mapped(heap, bytes, 0);
    return start;
}

bool tm_source_give(struct tm_heap *heap, char *start, size_t bytes) {
    struct tm_stock *stock = tm_heap_stock(heap);
    tm_annotate_show(start, bytes);
    if (tm_stock_holds(stock, start))
        tm_stock_give(stock, start, bytes);
    else if (!tm_os_unmap(start, bytes))
        return false;
    tm_source_count_mapped(heap, 0, bytes);
    return true;
}

void tm_source_discard(struct tm_heap *heap, char *start, size_t bytes, size_t committed) {
    if (!tm_source_give(heap, start, bytes)) {
        tm_os_purge(start, bytes);
        tm_source_count_mapped(heap, 0, bytes);
    }
    tm_source_refund(heap, committed);
}

void tm_source_unmark(struct tm_heap *heap, char *start, size_t bytes) {
    struct tm_stock *stock = tm_heap_stock(heap);
    if (tm_stock_holds(stock, start))
        tm_map_set(start, bytes, stock->outer, stock->outer_kind);
    else
        tm_map_set(start, bytes, NULL, TM_KIND_FOREIGN);
}
