/* arena.c: choosing between slabs, pool blocks and huge blocks, on the way out and back in. */
#include "heap/arena.h"

#include "heap/blocks.h"
#include "heap/huge.h"
#include "heap/segment.h"
#include "heap/slab.h"
#include "pool/annotate.h"

enum {
    INSIST_MS = 100,
    HOLES_MOST = 16, /* pool blocks that one refill takes in place of slots */
    HOLES_FROM = 64, /* a smaller block would be mostly tag */
};

bool tm_arena_insist(struct tm_arena *arena, unsigned *waited_ms) {
    for (uint64_t then = tm_os_now_ms(), now; !tm_arena_try(arena); then = now) {
        unsigned holder = atomic_load_explicit(&arena->lock, memory_order_relaxed);
        if ((holder && holder != tm_current_generation()) || *waited_ms > INSIST_MS)
            return false;
        now = tm_os_now_ms();
        /* A jump means that this thread was not running, and perhaps the holder was not either. */
        *waited_ms += (unsigned)tm_min((size_t)(now - then), INSIST_MS / 10);
    }
    return true;
}

struct tm_arena *tm_arena_create(struct tm_heap *heap) {
    if (tm_heap_arena_count(heap) == heap->arena_capacity)
        return NULL;
    struct tm_arena *arena = tm_segment_create_with_arena(heap);
    if (!arena)
        return NULL;
    unsigned index = atomic_fetch_add_explicit(&heap->arena_count, 1, memory_order_relaxed);
    if (index >= heap->arena_capacity) {
        tm_segment_discard((struct tm_segment *)arena->segments);
        return NULL;
    }
    atomic_store_explicit(&arena->lock, tm_current_generation(), memory_order_relaxed);
    atomic_store_explicit(&heap->arenas[index], arena, memory_order_release);
    return arena;
}

/* Whether much of the arena's memory lies in free blocks that take memory all the same. */
static bool has_many_holes(const struct tm_arena *arena) {
    size_t committed = tm_read(&arena->committed), clean = tm_read(&arena->mapped) - committed;
    return arena->tlsf.free_bytes > clean + tm_max(TM_MIB, committed / 8);
}

/* Up to count pool blocks of the request's size. */
static unsigned take_blocks(struct tm_arena *arena, struct tm_request *request, unsigned count,
                            enum tm_reach reach) {
    unsigned taken = 0;
    for (void *block; taken < count && (block = tm_block_alloc(arena, request, reach));) {
        if (request->slab_class)
            *(tm_mark *)block = tm_mark_of(block);
        request->blocks[taken++] = block;
    }
    return taken;
}

/* The class has no free slot, and a thread uses it enough to want a batch: it has earned a slab.
 * But before a slab makes the heap grow, the holes that are too small for one get filled. */
static unsigned take_batch(struct tm_arena *arena, struct tm_request *request,
                           enum tm_reach reach) {
    unsigned taken = 0;
    if (request->size >= HOLES_FROM && (tm_slab_many_sparse(arena) || has_many_holes(arena)) &&
        !tm_block_fits_resident(arena, TM_GRANULE - TM_TAG_BYTES, TM_GRANULE))
        taken = take_blocks(arena, request, (unsigned)tm_min(request->count, HOLES_MOST),
                            TM_REACH_RESIDENT);
    if (taken)
        return taken;
    if (tm_slab_create(arena, request->slab_class, reach))
        return tm_slab_take(arena, request->slab_class, request->blocks, request->count);
    return reach == TM_REACH_GROW ? take_blocks(arena, request, 1, reach) : 0;
}

unsigned tm_arena_serve(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach) {
    if (request->slab_class) {
        unsigned taken = tm_slab_take(arena, request->slab_class, request->blocks, request->count);
        if (taken)
            return taken;
        if (request->type == TM_COUNTED) /* only in a slab can counted_walk.h find it */
            return tm_slab_create(arena, request->slab_class, reach)
                       ? tm_slab_take(arena, request->slab_class, request->blocks, request->count)
                       : 0;
    } else if (request->size + request->alignment > TM_MID_MAX && tm_huge_suits(request)) {
        request->blocks[0] = reach == TM_REACH_GROW ? tm_huge_alloc(arena, request) : NULL;
        return request->blocks[0] != NULL;
    }
    /* Rather than grow, free what sparse slabs hold back. */
    if (TM_UNLIKELY(tm_slab_many_sparse(arena)) &&
        !tm_block_fits_resident(arena, request->size * tm_min(request->count, HOLES_MOST),
                                request->alignment))
        tm_slab_dissolve_one(arena);
    return request->count > 1 ? take_batch(arena, request, reach)
                              : take_blocks(arena, request, 1, reach);
}

TM_INLINE struct tm_arena *arena_at(uint32_t entry, const void *block) {
    if (TM_UNLIKELY(tm_entry_kind(entry) == TM_KIND_HUGE))
        return tm_huge_of(block)->arena;
    if (TM_UNLIKELY(!entry)) /* a block that was cached twice, and whose segment has gone since */
        tm_pool_fault(TM_DOUBLE_FREE, block);
    return tm_entry_segment(entry, block)->arena;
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
        uint32_t entry = tm_map_entry(blocks[i]);
        struct tm_segment *segment = tm_entry_segment(entry, blocks[i]);
        if (turns - others == places || arena_at(entry, blocks[i]) != arena)
            blocks[others++] = blocks[i++];
        else if (tm_kind_is_slab(tm_entry_kind(entry)))
            i += tm_slab_put(segment, blocks + i, count - i);
        else if (tm_entry_kind(entry) == TM_KIND_HUGE)
            tm_huge_free(tm_huge_of(blocks[i++]));
        else
            tm_block_free(segment, blocks[i++]);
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
