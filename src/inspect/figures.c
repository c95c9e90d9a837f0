/* figures.c: live blocks are those that have left the arenas, less those in magazines and depots.
 */
#include "inspect/figures.h"

#include "heap/self.h"
#include "lifetime/separate.h"
#include "rc/report.h"
#include "tmmalloc/epoch.h"

#include <string.h>

/* The free lists' total, and the upper end of their highest list that has a block. The lock's
 * holder may be changing these words, but no pointer is followed, and any mix of values is close.
 */
__attribute__((no_sanitize("thread"))) static TM_NOINLINE void
add_free_lists(const volatile struct tm_arena *arena, tm_stats *stats) {
    size_t bytes = arena->tlsf.free_bytes, rows = arena->tlsf.filled;
    stats->free_bytes += bytes;
    unsigned row = rows ? tm_log2(rows) : 0;
    uint32_t lists = arena->rows[row].filled;
    if (!lists)
        return;
    size_t beyond = row ? (size_t)(TM_LISTS + tm_log2(lists) + 1) << (row + 3)
                        : (tm_log2(lists) + 1) * TM_ALIGNMENT;
    stats->largest_free = tm_max(stats->largest_free, tm_min(beyond - TM_ALIGNMENT, bytes));
}

static void add_to(struct tm_tally *tally, size_t blocks, size_t bytes) {
    tally->blocks += blocks;
    tally->bytes += bytes;
}

static void add_arena(struct tm_figures *figures, struct tm_arena *arena) {
    const struct tm_usage *usage = &arena->usage;
    for (unsigned c = 0; c < TM_CLASSES; c++) {
        size_t slots = tm_read(&usage->slots[c]);
        add_to(&figures->rows[c], slots, slots * tm_class_sizes[c]);
    }
    for (unsigned m = 0; m < TM_MAGNITUDES; m++)
        add_to(&figures->rows[TM_POOL_ROWS + m], tm_read(&usage->pool[m].blocks),
               tm_read(&usage->pool[m].bytes));
    add_to(&figures->rows[TM_HUGE_ROW], tm_read(&arena->pages.huge_blocks),
           tm_read(&arena->pages.huge_bytes));
    tm_stats *stats = &figures->stats;
    stats->arenas++;
    stats->dirty_bytes += tm_read(&arena->pages.idle);
    stats->pending_blocks += tm_handoff_count(&arena->pending);
    add_free_lists(arena, stats);
}

/* Take up to count blocks of this size out of a row. Returns how many it did not have. */
static size_t take_from(struct tm_tally *row, size_t count, size_t size) {
    size_t taken = tm_min(count, row->blocks);
    row->blocks -= taken;
    row->bytes = row->blocks ? row->bytes - tm_min(taken * size, row->bytes) : 0;
    return count - taken;
}

/* A class's blocks may be slots and pool blocks alike. They count as slots for as long as there
 * are.
 */
static void subtract_cached(struct tm_figures *figures, unsigned size_class, size_t count) {
    size_t size = tm_class_sizes[size_class], usable = tm_block_size_for(size) - TM_TAG_BYTES;
    figures->stats.cached_blocks += count;
    figures->stats.cached_bytes += count * size;
    struct tm_tally *pool = &figures->rows[TM_POOL_ROWS + tm_log2(usable)];
    count = take_from(&figures->rows[size_class], count, size);
    take_from(pool + 1, take_from(pool, count, usable), usable);
}

/* A reserve is cut into units and cannot remap, so a block that grows needs its old and its new
 * place at once, and may not fit the gaps that it has left. */
static size_t reserve_for(size_t peak_mapped) {
    return tm_round_up(tm_min(peak_mapped, SIZE_MAX / 4) * 2 + 4 * TM_MIB, TM_MIB);
}

static void read_process(tm_stats *stats) {
    struct tm_stock *reserve = tm_account_stock(&tm_process_heap.account);
    stats->system_calls = tm_os_call_count();
    stats->reserve_bytes = reserve ? tm_stock_bytes(reserve) : 0;
    stats->reserve_overflows = tm_read(&tm_process_heap.account.overflows);
    stats->reserve_needed = reserve_for(tm_read(&tm_process_heap.account.peak_mapped));
    stats->headroom_bytes = tm_headroom_size();
    stats->headroom_misses = tm_read(&tm_headroom.misses);
    stats->headroom_needed = tm_round_up(tm_read(&tm_headroom.needed), TM_MIB);
    tm_epoch_stats epochs;
    tm_epoch_get_stats(&epochs, sizeof epochs);
    stats->deferred_backlog = tm_rc_total_backlog();
    stats->epoch_backlog = epochs.backlog;
    stats->stalled_readers = epochs.stalled_readers;
}

void tm_figures_read(struct tm_heap *heap, struct tm_figures *figures) {
    memset(figures, 0, sizeof *figures);
    figures->has_types = !heap->account.separate;
    tm_stats *stats = &figures->stats;
    for (unsigned i = 0; i < tm_heap_arena_count(heap); i++)
        if (tm_heap_arena(heap, i))
            add_arena(figures, tm_heap_arena(heap, i));
    unsigned index;
    for (struct tm_cache *cache = NULL; (cache = tm_cache_next(cache, &index));) {
        stats->threads += atomic_load_explicit(&cache->generation, memory_order_relaxed) ==
                          tm_current_generation();
        if (!heap->account.separate)
            for (unsigned c = TM_FIRST_SMALL; c < TM_CLASSES; c++)
                subtract_cached(figures, c, tm_cache_count(cache, c));
    }
    for (unsigned i = 0; i < tm_heap_arena_count(heap); i++)
        for (unsigned c = TM_FIRST_SMALL; tm_heap_arena(heap, i) && c < TM_CLASSES; c++)
            subtract_cached(figures, c, tm_depot_count(tm_heap_arena(heap, i), c));
    for (unsigned row = 0; row < TM_ROWS; row++) {
        stats->live_blocks += figures->rows[row].blocks;
        stats->live_bytes += figures->rows[row].bytes;
    }
    stats->huge_blocks = figures->rows[TM_HUGE_ROW].blocks;
    stats->huge_bytes = figures->rows[TM_HUGE_ROW].bytes;
    stats->committed_bytes = tm_read(&heap->account.committed);
    stats->peak_bytes = tm_max(tm_read(&heap->account.peak_committed), stats->committed_bytes);
    stats->mapped_bytes = tm_read(&heap->account.mapped);
    stats->peak_mapped_bytes = tm_max(tm_read(&heap->account.peak_mapped), stats->mapped_bytes);
    stats->limit_bytes = tm_read(&heap->account.limit);
    if (stats->free_bytes)
        stats->fragmentation = 1 - (double)stats->largest_free / (double)stats->free_bytes;
    read_process(stats);
}

tm_size_class tm_figures_row(const struct tm_figures *figures, unsigned row) {
    tm_size_class found = {"huge", 0, SIZE_MAX, figures->rows[row].blocks,
                           figures->rows[row].bytes};
    if (row < TM_POOL_ROWS) {
        found.kind = row < TM_FIRST_COUNTED ? "slab" : "counted";
        found.min_size = found.max_size = tm_class_sizes[row];
    } else if (row < TM_HUGE_ROW) {
        found.kind = "pool";
        found.min_size = (size_t)1 << (row - TM_POOL_ROWS);
        found.max_size = 2 * found.min_size - 1;
    }
    return found;
}

/* Into a struct whose size is that of the caller's version. */
static void copy_out(void *to, size_t to_size, const void *from, size_t from_size) {
    memset(to, 0, to_size);
    memcpy(to, from, tm_min(to_size, from_size));
}

void tm_get_stats(struct tm_heap *heap, tm_stats *stats, size_t stats_size) {
    struct tm_figures figures;
    tm_figures_read(tm_heap_or_process(heap), &figures);
    copy_out(stats, stats_size, &figures.stats, sizeof figures.stats);
}

size_t tm_get_size_classes(struct tm_heap *heap, tm_size_class *classes, size_t count,
                           size_t class_size) {
    struct tm_figures figures;
    tm_figures_read(tm_heap_or_process(heap), &figures);
    size_t used = 0;
    for (unsigned row = 0; row < TM_ROWS; row++) {
        tm_size_class found = tm_figures_row(&figures, row);
        if (found.blocks && used++ < count)
            copy_out((char *)classes + (used - 1) * class_size, class_size, &found, sizeof found);
    }
    return used;
}

struct type_list {
    char *types;
    size_t room, type_size, used;
};

static void list_type(const char *name, size_t objects, size_t bytes, void *context) {
    struct type_list *list = context;
    tm_type_usage found = {name, objects, bytes};
    if (list->used < list->room)
        copy_out(list->types + list->used * list->type_size, list->type_size, &found, sizeof found);
    list->used++;
}

size_t tm_get_type_usage(tm_type_usage *types, size_t count, size_t type_size) {
    struct type_list list = {(char *)types, count, type_size, 0};
    tm_rc_each_type(list_type, &list);
    return list.used;
}
