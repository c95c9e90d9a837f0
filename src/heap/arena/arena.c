/* arena.c: choosing between slabs, pool blocks and huge blocks, on the way out and back in. */
#include "heap/arena/slab.h"
#include "pool/annotate.h"

bool tm_arena_insist(struct tm_arena *arena, unsigned *waited_ms) {
    for (uint64_t then = tm_os_now_ms(), now; !tm_arena_try(arena); then = now) {
        if (tm_is_frozen(&arena->lock) || *waited_ms > TM_INSIST_MS)
            return false;
        now = tm_os_now_ms();
        /* A jump means that this thread was not running, and perhaps the holder was not either. */
        *waited_ms += (unsigned)tm_min((size_t)(now - then), TM_INSIST_MS / 10);
    }
    return true;
}

/* An arena lies in its own first segment, which is never released. */
struct tm_arena *tm_arena_create(struct tm_heap *heap) {
    if (tm_heap_arena_count(heap) == heap->arena_capacity)
        return NULL;
    struct tm_segment *segment =
        tm_segment_create(&heap->account, sizeof(struct tm_arena), TM_KIB, 0, false);
    if (!segment)
        return NULL;
    unsigned index = atomic_fetch_add_explicit(&heap->arena_count, 1, memory_order_relaxed);
    if (index >= heap->arena_capacity) {
        tm_segment_discard(segment, &heap->account);
        return NULL;
    }
    struct tm_arena *arena = (struct tm_arena *)(segment->run.first - TM_ALIGNMENT) - 1;
    arena->pages.account = &heap->account;
    arena->tlsf = (struct tm_tlsf){.rows = arena->rows,
                                   .row_count = TM_ARENA_ROWS,
                                   .key = tm_tlsf_key((uintptr_t)tm_os.secret << 4)};
    tm_tlsf_add(&arena->tlsf, segment->run);
    tm_segment_attach(segment, &arena->pages);
    atomic_store_explicit(&arena->lock, tm_current_generation(), memory_order_relaxed);
    atomic_store_explicit(&heap->arenas[index], arena, memory_order_release);
    return arena;
}

void *tm_arena_alloc_internal(struct tm_arena *arena, size_t size) {
    struct tm_request request = {.size = size, .alignment = TM_CACHE_LINE, .type = TM_INTERNAL};
    return tm_block_alloc(arena, &request, TM_REACH_GROW);
}

/* Whether much of the arena's memory lies in free blocks that take memory all the same. */
static bool has_many_holes(const struct tm_arena *arena) {
    size_t committed = tm_read(&arena->pages.committed);
    size_t clean = tm_read(&arena->pages.mapped) - committed;
    return arena->tlsf.free_bytes > clean + tm_max(TM_WASTE_FLOOR, committed / TM_HOLES_SHARE);
}

/* Pool blocks of the request's size. Only the first may make the heap grow. */
static unsigned take_blocks(struct tm_arena *arena, struct tm_request *request,
                            enum tm_reach reach) {
    unsigned taken = 0, holes = 0;
    for (char *block; taken < request->count && holes++ < TM_BLOCKS_BATCH &&
                      (block = tm_block_alloc(arena, request, reach));) {
        request->blocks[taken++] = block;
        if (taken < request->count && request->alignment == TM_ALIGNMENT)
            taken += tm_block_repeat(arena, block, request->blocks + taken, request->count - taken);
        reach = TM_REACH_RESIDENT;
    }
    for (unsigned i = 0; request->count > 1 && i < taken; i++)
        *(tm_mark *)request->blocks[i] = tm_mark_of(request->blocks[i]);
    return taken;
}

/* Before a slab of small blocks makes the heap grow, the holes that are too small for one get
 * filled. A counted object is always in a slab, where counted_walk.h finds it. */
static unsigned take_new_slots(struct tm_arena *arena, struct tm_request *request,
                               enum tm_reach reach) {
    unsigned taken = 0;
    if (request->type == TM_PLAIN &&
        request->size - TM_HOLES_FROM <= TM_SMALL_MAX - TM_HOLES_FROM &&
        request->alignment == TM_ALIGNMENT &&
        (tm_slab_many_sparse(arena) || has_many_holes(arena)) &&
        !tm_block_fits_resident(arena, TM_GRANULE - TM_TAG_BYTES, TM_GRANULE))
        taken = take_blocks(arena, request, TM_REACH_RESIDENT);
    if (taken)
        return taken;
    if (tm_slab_create(arena, request->slab_class, reach))
        return tm_slab_take(arena, request->slab_class, request->blocks, request->count);
    return reach == TM_REACH_GROW && request->type == TM_PLAIN ? take_blocks(arena, request, reach)
                                                               : 0;
}

static unsigned take_huge(struct tm_arena *arena, struct tm_request *request) {
    struct tm_huge *huge = tm_huge_alloc(&arena->pages, request->size, request->alignment,
                                         request->zeroed ? &request->fresh : NULL);
    if (!huge)
        return 0;
    huge->type = request->type;
    request->blocks[0] = huge->block;
    return 1;
}

unsigned tm_arena_serve(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach) {
    size_t span = request->size + request->alignment - TM_ALIGNMENT;
    if (request->slab_class) {
        unsigned taken = tm_slab_take(arena, request->slab_class, request->blocks, request->count);
        if (taken)
            return taken;
    } else if (span >= TM_GLIBC_MAPS_FROM && request->type != TM_INTERNAL &&
               tm_huge_suits(span, request->growing)) {
        bool at_hand = arena->pages.retained_bytes >= span;
        return reach == TM_REACH_GROW || at_hand ? take_huge(arena, request) : 0;
    }
    /* Rather than grow, free what sparse slabs hold back. */
    if (TM_UNLIKELY(tm_slab_many_sparse(arena)) &&
        !tm_block_fits_resident(arena, request->size * tm_min(request->count, TM_BLOCKS_BATCH),
                                request->alignment))
        tm_slab_dissolve_one(arena);
    return request->slab_class && (request->earned || request->type == TM_COUNTED)
               ? take_new_slots(arena, request, reach)
               : take_blocks(arena, request, reach);
}

TM_INLINE struct tm_arena *arena_at(uint32_t entry, const void *block) {
    if (TM_UNLIKELY(tm_entry_kind(entry) == TM_KIND_HUGE))
        return (struct tm_arena *)tm_huge_of(block)->pages;
    if (TM_UNLIKELY(!entry)) /* a block that was cached twice, and whose segment has gone since */
        tm_pool_fault(TM_DOUBLE_FREE, block);
    return tm_segment_arena(tm_entry_segment(entry, block));
}

struct tm_arena *tm_arena_of(const void *block) {
    return arena_at(tm_map_entry(block), block);
}

/* Free the blocks that are arena's, as far as they are in so many slabs or pool blocks. Move the
 * rest to the front, and return how many those are. */
static unsigned free_own(struct tm_arena *arena, void **blocks, unsigned count, unsigned places) {
    unsigned others = 0;
    for (unsigned i = 0, turns = 0; i < count; turns++) {
        TM_STEP();
        if (turns == 2 &&
            i < TM_BATCH / 8) /* scattered: take the slabs' cache misses all at once */
            for (size_t k = i; k < tm_min(count, places); k++)
                tm_slab_prefetch(blocks[k]);
        uint32_t entry = tm_map_entry(blocks[i]);
        struct tm_segment *segment = tm_entry_segment(entry, blocks[i]);
        if (turns - others == places || arena_at(entry, blocks[i]) != arena)
            blocks[others++] = blocks[i++];
        else if (tm_kind_is_slab(tm_entry_kind(entry)))
            i += tm_slab_put(segment, tm_entry_kind(entry), blocks + i, count - i);
        else if (tm_entry_kind(entry) == TM_KIND_HUGE)
            tm_huge_free(tm_huge_of(blocks[i++]));
        else
            i += tm_block_free(segment, blocks + i, count - i);
    }
    return others;
}

/* The same for an arena that is busy: its blocks go on its pending list. */
static unsigned leave_pending(struct tm_arena *arena, void **blocks, unsigned count) {
    unsigned others = 0;
    struct tm_handoff_link *first = NULL, *last = NULL;
    for (unsigned i = 0; i < count; i++) {
        TM_STEP();
        if (tm_arena_of(blocks[i]) != arena) {
            blocks[others++] = blocks[i];
            continue;
        }
        if (tm_map_entry(blocks[i]) == TM_KIND_HUGE)
            tm_huge_scrub(tm_huge_of(blocks[i]));
        struct tm_handoff_link *link = (struct tm_handoff_link *)((tm_mark *)blocks[i] + 1);
        tm_handoff_chain(link, first);
        first = link;
        last = last ? last : link;
    }
    tm_handoff_push(&arena->pending, first, last, count - others);
    return others;
}

bool tm_arena_drain(struct tm_arena *arena) {
    if (TM_LIKELY(!tm_handoff_count(&arena->pending)))
        return false;
    struct tm_handoff_link *links[TM_BATCH];
    void *blocks[TM_BATCH];
    unsigned count = (unsigned)tm_handoff_take(&arena->pending, links, TM_BATCH);
    for (unsigned i = 0; i < count; i++)
        blocks[i] = (tm_mark *)links[i] - 1;
    free_own(arena, blocks, count, count);
    return count;
}

unsigned tm_arena_give(void **blocks, unsigned count) {
    TM_UNCHECKED;
    struct tm_arena *arena = tm_arena_of(blocks[0]);
    if (!tm_arena_try(arena))
        return leave_pending(arena, blocks, count);
    count = free_own(arena, blocks, count, TM_SCATTERED_BATCH);
    tm_arena_drain(arena);
    tm_arena_unlock(arena);
    return count;
}
