/* alloc.c: from a size to a block and back, by way of the thread's cache where that applies. */
#include "heap/alloc.h"

#include "heap/chores.h"
#include "heap/hooks.h"
#include "pool/annotate.h"

#include <string.h>

void tm_give_up_free_memory(struct tm_heap *heap, bool out_of_memory) {
    struct tm_account *account = &heap->account, *parent = account->parent;
    if (account->separate)
        tm_heap_purge(heap, out_of_memory);
    /* A separate heap that has met its own limit gains nothing from its parent. */
    if (account->separate && (!parent || tm_read(&account->limit) < tm_read(&parent->limit)))
        return;
    TM_UNCHECKED;
    tm_cache_ask_all_to_flush();
    if (tm_self.cache)
        tm_cache_flush(tm_self.cache);
    tm_depots_flush();
    tm_heap_purge(&tm_process_heap, out_of_memory);
    if (out_of_memory)
        tm_headroom_drop();
}

/* The class whose magazine serves a request, or 0. Sets request->slab_class if slots will do. */
static unsigned classify(struct tm_request *request) {
    size_t rounded = tm_round_up(tm_max(request->size, 1), request->alignment);
    if (request->type == TM_COUNTED && rounded <= TM_COUNTED_MAX) {
        request->slab_class = tm_counted_class(rounded);
        request->size = tm_class_sizes[request->slab_class];
    } else if (request->type == TM_PLAIN && rounded <= TM_SMALL_MAX) {
        request->slab_class = tm_small_class(rounded);
    } else if (request->type == TM_PLAIN && rounded <= TM_MID_MAX && !request->growing) {
        if (request->alignment >= TM_SLAB_ALIGNMENT && rounded <= TM_SLOT_MAX)
            request->slab_class = tm_mid_class(rounded);
        /* Rounded up to its class, it must not become a huge block. */
        else if (rounded >= TM_GLIBC_MAPS_FROM / 2 && tm_huge_suits(2 * rounded, false))
            return 0;
        return tm_mid_class(rounded);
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
    tm_chores_before(heap, size);
    unsigned size_class = heap->account.separate ? 0 : classify(request);
    if (size_class && cache)
        block = tm_cache_get(cache, size_class, request);
    else
        tm_heap_serve(heap, request);
    if (TM_UNLIKELY(!block)) {
        tm_give_up_free_memory(heap, true);
        request->size = size + TM_REDZONE; /* not rounded to its class, nor worth a slab */
        request->earned = false;
        if (!tm_heap_serve(heap, request))
            tm_hooks_run(TM_EVENT_OUT_OF_MEMORY);
    }
    request->blocks = NULL;
    if (!block)
        return NULL;
    if (!request->moving)
        tm_chores_after(heap, size);
    tm_annotate_show(block, size);
    if (request->fresh.start != block)
        *(tm_mark *)block = 0;
    if (request->zeroed)
        zero_around(block, size, request->fresh);
    else if (request->type == TM_PLAIN)
        tm_annotate_fresh(block, size);
    return block;
}

void tm_release_to_class(void *block, unsigned size_class) {
    tm_chores_before(&tm_process_heap, 0);
    tm_cache_put(tm_self.cache, size_class, block);
    tm_chores_after(&tm_process_heap, tm_class_sizes[size_class]);
}

/* Hand a block of the process heap to the cache, if it is of any class or was cut for one. */
static bool cache_block(struct tm_cache *cache, void *block, struct tm_block_info info) {
    size_t size = info.usable + TM_REDZONE + TM_TAG_BYTES; /* as a pool block */
    unsigned size_class = info.kind;
    if (info.kind == TM_KIND_COUNTED_SLAB) {
        size_class = tm_counted_class(info.usable + TM_REDZONE);
    } else if (!tm_kind_is_slab(info.kind)) {
        if (info.kind != TM_KIND_POOL || info.type != TM_PLAIN ||
            size > TM_MID_MAX + 2 * TM_ALIGNMENT)
            return false;
        bool small = size <= TM_SMALL_MAX + 2 * TM_ALIGNMENT;
        size_class = small ? tm_small_class(tm_min(size - TM_ALIGNMENT, TM_SMALL_MAX))
                           : tm_mid_class(size - 2 * TM_ALIGNMENT);
        size_class -= small && size - TM_ALIGNMENT < tm_class_sizes[size_class];
        bool fits = tm_block_is_of_class(size, size_class);
        if (small && !(fits && cache->magazines[size_class].keeps_blocks))
            return false;
        if (!fits) {
            tm_cache_pass(size_class, block);
            return true;
        }
    }
    tm_cache_put(cache, size_class, block);
    return true;
}

void tm_release_as(void *block, struct tm_block_info info) {
    TM_UNCHECKED;
    struct tm_cache *cache = tm_thread_cache();
    bool separable = info.kind == TM_KIND_SEPARATE || info.kind == TM_KIND_HUGE;
    struct tm_heap *heap = separable ? tm_arena_heap(tm_arena_of(block)) : &tm_process_heap;
    tm_chores_before(heap, info.usable);
    /* A separate heap's chores come first: once the block is back, the heap may be destroyed. */
    if (heap != &tm_process_heap)
        tm_chores_after(heap, info.usable);
    tm_arena_retire(block, info);
    if (!cache || !cache_block(cache, block, info))
        tm_arena_give(&block, 1);
    if (heap == &tm_process_heap)
        tm_chores_after(heap, info.usable);
}

void *tm_resize(void *block, struct tm_block_info info, size_t size) {
    TM_UNCHECKED;
    void *resized = NULL;
    /* A small block is quicker to copy, and a huge one that has shrunk far belongs in the pool. */
    size_t least = info.kind == TM_KIND_HUGE   ? TM_LARGE_MIN
                   : info.kind == TM_KIND_POOL ? TM_SMALL_MAX
                                               : 0;
    if (tm_is_close(info.usable, size)) {
        resized = block;
    } else if (!tm_kind_is_slab(info.kind) && size <= PTRDIFF_MAX && size > least) {
        struct tm_heap *heap = tm_arena_heap(tm_arena_of(block));
        size_t change = tm_max(size, info.usable) - tm_min(size, info.usable);
        tm_chores_before(heap, change);
        if ((resized = tm_arena_resize(block, info, size + TM_REDZONE)))
            tm_chores_after(heap, change);
    }
    if (TM_ANNOTATED && resized) {
        tm_annotate_hide(resized, tm_identify(resized).usable + TM_REDZONE);
        tm_annotate_show(resized, size);
    }
    return resized;
}
