/* identify.c: checking a block that is handed in, and what is done to it outside the lock. */
#include "heap/arena/slab.h"
#include "pool/annotate.h"

static bool is_pool_block(unsigned kind) {
    return kind == TM_KIND_POOL || kind == TM_KIND_SEPARATE;
}

/* The first page of a huge or an exposed block may be a guard, and is not read. */
struct tm_block_info tm_identify(const void *block) {
    TM_UNCHECKED;
    uint32_t entry = tm_map_entry(block);
    struct tm_block_info info = {.kind = (uint16_t)tm_entry_kind(entry), .type = TM_PLAIN};
    bool freed;
    if (is_pool_block(info.kind)) {
        info.usable = tm_run_check_used(tm_entry_segment(entry, block)->run, block) - TM_TAG_BYTES;
        info.type = tm_block_type(block);
        freed = !tm_block_is_exposed(block) && tm_is_marked(block);
    } else if (tm_kind_is_slab(info.kind)) {
        bool counted = info.kind == TM_KIND_COUNTED_SLAB;
        uint32_t size =
            counted ? tm_slab_of(block, info.kind)->slot_size : tm_class_sizes[info.kind];
        if (TM_UNLIKELY((uint32_t)((char *)block - tm_slab_start(block, info.kind)) % size))
            tm_pool_fault(TM_INVALID_POINTER, block);
        info.usable = size;
        info.type = counted ? TM_COUNTED : TM_PLAIN;
        freed = tm_is_marked(block);
    } else if (info.kind == TM_KIND_HUGE) {
        struct tm_huge *huge = tm_huge_of(block);
        info.usable = tm_huge_usable(huge);
        info.type = (enum tm_type)huge->type;
        freed = atomic_load_explicit(&huge->freed, memory_order_relaxed);
    } else {
        tm_pool_fault("invalid pointer, or double free of a huge block,", block);
    }
    if (TM_UNLIKELY(freed))
        tm_pool_fault(TM_DOUBLE_FREE, block);
    info.usable -= TM_REDZONE;
    return info;
}

void tm_arena_retire(void *block, struct tm_block_info info) {
    if (info.kind == TM_KIND_HUGE) {
        tm_huge_retire(tm_huge_of(block));
        return;
    }
    if (TM_UNLIKELY(info.usable >= TM_GLIBC_MAPS_FROM - TM_BLOCK_MIN) &&
        tm_block_is_exposed(block)) {
        tm_pages_restore(block, tm_block_size(block), info.moved);
        if (tm_is_marked(block))
            tm_pool_fault(TM_DOUBLE_FREE, block);
    }
    *(tm_mark *)block = info.type == TM_COUNTED ? 0 : tm_mark_of(block);
    tm_annotate_hide(block, info.usable);
}

void *tm_arena_resize(void *block, struct tm_block_info info, size_t size) {
    struct tm_arena *arena = tm_arena_of(block);
    if (!tm_arena_try(arena))
        return NULL;
    if (info.kind == TM_KIND_HUGE)
        block = tm_huge_resize(tm_huge_of(block), size);
    else if (!tm_block_resize(tm_segment_of(block), block, size))
        block = NULL;
    tm_arena_unlock(arena);
    return block;
}
