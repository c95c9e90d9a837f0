/* alloc.c: from a size to a block and back, by way of the thread's cache where that applies. */
#include "heap/alloc.h"

#include "heap/arena.h"
#include "heap/blocks.h"
#include "heap/cache.h"
#include "heap/chores.h"
#include "heap/heap.h"
#include "heap/huge.h"
#include "heap/slab.h"
#include "heap/thread.h"
#include "pool/annotate.h"

#include <string.h>

void tm_give_up_free_memory(struct tm_heap *heap, bool insist) {
    if (heap->separate)
        tm_heap_purge(heap, insist);
    /* A separate heap that has met its own limit gains nothing from its parent. */
    if (heap->separate && (!heap->parent || tm_read(&heap->limit) < tm_read(&heap->parent->limit)))
        return;
    tm_cache_ask_all_to_flush();
    if (tm_self.cache)
        tm_cache_flush(tm_self.cache);
    tm_heap_purge(&tm_process_heap, insist);
}

/* The class whose bin serves a request, or 0. Sets request->slab_class if the class has slabs. */
static unsigned classify(struct tm_request *request) {
    /* A tiny block with a large alignment would end up in a bin that never serves its like, and
     * thousands of them would each pin a page there. Padded, it weighs what it costs. */
    if (TM_UNLIKELY(request->alignment > TM_SMALL_MAX))
        request->size =
            tm_max(request->size, tm_min(request->alignment / 2, TM_MID_MAX) + TM_BLOCK_MIN);
    /* A slot is aligned to every power of two that divides its size. */
    size_t rounded = tm_round_up(tm_max(request->size, 1), request->alignment);
    if (request->type == TM_COUNTED && rounded <= TM_COUNTED_MAX) {
        request->slab_class = tm_counted_class(rounded);
        request->size = tm_class_sizes[request->slab_class];
    } else if (request->type == TM_PLAIN && rounded <= TM_SMALL_MAX) {
        request->slab_class = tm_small_class(rounded);
    } else if (request->type == TM_PLAIN && request->size > TM_SMALL_MAX &&
               request->size <= TM_MID_MAX && !request->growing) {
        return tm_mid_class(request->size);
    }
    return request->slab_class;
}

static void zero_around(char *block, size_t size, struct tm_span fresh) {
    char *end = block + size;
    if (!fresh.start || fresh.start >= end)
        fresh = (struct tm_span){end, end};
    memset(block, 0, (size_t)(fresh.start - block));
    if (fresh.end < end)
        memset(fresh.end, 0, (size_t)(end - fresh.end));
}

void *tm_alloc_for(struct tm_heap *heap, struct tm_request *request) {
    TM_UNCHECKED;
    size_t size = request->size;
    if (TM_UNLIKELY(size > PTRDIFF_MAX || request->alignment > TM_BLOCK_MAX))
        return NULL;
    void *block = NULL;
    request->size += TM_REDZONE;
    request->count = 1;
    request->blocks = &block;
    struct tm_cache *cache = tm_thread_cache();
    unsigned size_class = heap->separate ? 0 : classify(request);
    if (size_class && cache)
        block = tm_cache_get(cache, size_class, request);
    else
        tm_heap_serve(heap, request);
    if (TM_UNLIKELY(!block)) {
        tm_give_up_free_memory(heap, false);
        tm_heap_serve(heap, request);
    }
    request->blocks = NULL;
    if (!block)
        return NULL;
    tm_annotate_show(block, size);
    if (request->fresh.start != block)
        *(tm_mark *)block = 0;
    if (request->zeroed)
        zero_around(block, size, request->fresh);
    else if (request->type == TM_PLAIN)
        tm_annotate_fresh(block, size);
    return block;
}

struct tm_block_info tm_identify(const void *block) {
    TM_UNCHECKED;
    uint32_t entry = tm_map_entry(block);
    struct tm_block_info info = {.kind = tm_entry_kind(entry), .type = TM_PLAIN};
    if (info.kind >= TM_FIRST_SMALL) {
        info.usable = tm_class_sizes[info.kind];
        if (TM_UNLIKELY(!tm_slot_is_aligned(block, tm_small_reciprocals[info.kind])))
            tm_pool_fault(TM_INVALID_POINTER, block);
    } else if (info.kind == TM_KIND_POOL || info.kind == TM_KIND_SEPARATE) {
        info.usable = tm_run_check_used(tm_entry_segment(entry, block)->run, block) - TM_TAG_BYTES;
        info.type = tm_block_type(block);
    } else if (info.kind == TM_KIND_HUGE) {
        const struct tm_huge *huge = tm_huge_of(block);
        if (tm_is_marked(block)) /* first: the descriptor of a dying block is not ours to read */
            tm_pool_fault(TM_DOUBLE_FREE, block);
        info.usable = tm_huge_usable(huge);
        info.type = huge->type;
    } else if (info.kind == TM_KIND_COUNTED_SLAB) {
        const struct tm_slab *slab = tm_slab_of(block);
        info.usable = slab->slot_size;
        info.type = TM_COUNTED;
        if (!tm_slot_is_aligned(block, slab->reciprocal))
            tm_pool_fault(TM_INVALID_POINTER, block);
    } else {
        tm_pool_fault(TM_INVALID_POINTER, block);
    }
    if (TM_UNLIKELY(tm_is_marked(block)))
        tm_pool_fault(TM_DOUBLE_FREE, block);
    info.usable -= TM_REDZONE;
    return info;
}

/* The class whose bin may keep a block, or 0. */
static unsigned class_to_keep(struct tm_cache *cache, const void *block,
                              struct tm_block_info info) {
    if (info.kind >= TM_FIRST_SMALL)
        return info.kind;
    if (info.kind == TM_KIND_COUNTED_SLAB)
        return tm_slab_of(block)->size_class;
    if (info.kind != TM_KIND_POOL || info.type != TM_PLAIN)
        return 0;
    size_t size = tm_block_size(block) - TM_ALIGNMENT;
    unsigned size_class = tm_class_of_block(tm_block_size(block));
    if (!size_class && size > TM_SMALL_MAX && size <= TM_MID_MAX)
        tm_cache_note_free(cache, tm_mid_class(size));
    return tm_is_mid(size_class) || cache->bins[size_class].keeps_blocks ? size_class : 0;
}

void tm_release_as(void *block, struct tm_block_info info) {
    TM_UNCHECKED;
    *(tm_mark *)block = info.type == TM_COUNTED ? 0 : tm_mark_of(block);
    tm_annotate_hide(block, info.usable);
    struct tm_cache *cache = tm_thread_cache();
    unsigned size_class = cache ? class_to_keep(cache, block, info) : 0;
    if (size_class) {
        tm_cache_put(cache, size_class, block);
        tm_chores_nudge(&tm_process_heap);
        return;
    }
    if (info.kind == TM_KIND_HUGE) /* start to unmap it now */
        tm_self.patience = 0;
    /* A separate heap's chores come first: once the block is back, the heap may be destroyed. */
    struct tm_heap *heap = info.kind == TM_KIND_POOL ? &tm_process_heap : tm_arena_of(block)->heap;
    if (heap->separate)
        tm_chores_nudge(heap);
    tm_arena_give(&block, 1);
    if (heap == &tm_process_heap)
        tm_chores_nudge(heap);
}

static void *resize_in_arena(void *block, struct tm_block_info info, size_t size) {
    bool huge = info.kind == TM_KIND_HUGE;
    /* A small block is quicker to copy, and a huge one that has shrunk far belongs in the pool. */
    if (tm_kind_is_slab(info.kind) || size > PTRDIFF_MAX ||
        (huge ? size <= TM_MID_MAX : size <= TM_SMALL_MAX && info.kind == TM_KIND_POOL))
        return NULL;
    struct tm_arena *arena = tm_arena_of(block);
    if (!tm_arena_try(arena))
        return NULL;
    if (huge)
        block = tm_huge_resize(tm_huge_of(block), size + TM_REDZONE);
    else if (!tm_block_resize(tm_segment_of(block), block, size + TM_REDZONE))
        block = NULL;
    tm_arena_unlock(arena);
    return block;
}

void *tm_resize(void *block, struct tm_block_info info, size_t size) {
    TM_UNCHECKED;
    void *resized = tm_is_close(info, size) ? block : resize_in_arena(block, info, size);
    if (TM_ANNOTATED && resized) {
        tm_annotate_hide(resized, tm_identify(resized).usable + TM_REDZONE);
        tm_annotate_show(resized, size);
    }
    return resized;
}
