/* huge.c: mapping, remapping and unmapping huge blocks. */
#include "heap/huge.h"

#include "heap/blocks.h"
#include "heap/source.h"
#include "options/options.h"
#include "pool/annotate.h"

/* Below this a mapping of its own would be mostly lead, whatever the option says. */
#define HUGE_MIN (128 * TM_KIB)

/* How far dying memory may take an arena beyond the most that its huge blocks ever had. */
#define DYING_SLACK (64 * TM_MIB)

bool tm_huge_suits(const struct tm_request *request) {
    size_t threshold = tm_option(mmap_threshold);
    /* A block that keeps growing gets here sooner, since mremap spares it the copying. */
    if (request->growing && threshold != TM_NEVER)
        threshold /= 4;
    return request->size + request->alignment >= tm_max(threshold, HUGE_MIN) &&
           request->type != TM_INTERNAL;
}

struct tm_huge *tm_huge_of(const void *block) {
    const uintptr_t *words = (const uintptr_t *)block - 2;
    if ((uintptr_t)block % tm_os.page_size)
        tm_pool_fault(TM_INVALID_POINTER, block);
    if ((words[0] ^ words[1]) != (uintptr_t)tm_mark_of(block))
        tm_pool_fault(TM_SMASHED_TAG, block);
    return (struct tm_huge *)words[1];
}

static size_t length_of(const struct tm_huge *huge) {
    return (size_t)(huge->memory.end - huge->memory.start);
}

static size_t lead(void) { return tm_source_unit(); }

/* Linux moves a mapping of whole huge pages a page table at a time, not a page at a time. */
static size_t length_for(size_t used) {
    return tm_round_up(tm_max(used, 2 * lead()),
                       used < 4 * TM_HUGE_PAGE ? tm_source_unit() : TM_HUGE_PAGE);
}

static bool is_stocked(const struct tm_huge *huge) {
    return tm_stock_holds(tm_heap_stock(huge->arena->heap), huge->memory.start);
}

static struct tm_huge *new_descriptor(struct tm_arena *arena) {
    struct tm_request request = {
        .size = sizeof(struct tm_huge), .alignment = TM_ALIGNMENT, .type = TM_INTERNAL};
    struct tm_huge *huge = tm_block_alloc(arena, &request, TM_REACH_GROW);
    if (huge)
        *huge = (struct tm_huge){.arena = arena};
    return huge;
}

static void drop_descriptor(struct tm_huge *huge) { tm_block_free(tm_segment_of(huge), huge); }

static void mark(struct tm_huge *huge) {
    uintptr_t *words = (uintptr_t *)huge->block - 2;
    words[0] = (uintptr_t)huge ^ (uintptr_t)tm_mark_of(huge->block);
    words[1] = (uintptr_t)huge;
    tm_map_set(tm_align_down(huge->block, TM_GRANULE), TM_GRANULE, NULL, TM_KIND_HUGE);
}

static void unmark(struct tm_huge *huge) {
    if (huge->block)
        tm_source_unmark(huge->arena->heap, tm_align_down(huge->block, TM_GRANULE), TM_GRANULE);
}

static void count(struct tm_huge *huge, int direction) {
    tm_add(&huge->arena->usage.huge_blocks, (size_t)direction);
    tm_add(&huge->arena->usage.huge_bytes, tm_huge_usable(huge) * (size_t)direction);
}

static void start_dying(struct tm_huge *huge) {
    tm_ring_append(&huge->arena->dying, &huge->link);
    tm_add(&huge->arena->dying_bytes, length_of(huge));
}

static void stop_dying(struct tm_huge *huge) {
    tm_ring_remove(&huge->arena->dying, &huge->link);
    tm_subtract(&huge->arena->dying_bytes, length_of(huge));
}

/* Leave what lies beyond length to die. Without a descriptor for it, the block just keeps it. */
static void shed_tail(struct tm_huge *huge, size_t length) {
    struct tm_huge *tail = length < length_of(huge) ? new_descriptor(huge->arena) : NULL;
    if (!tail)
        return;
    tail->memory = (struct tm_span){huge->memory.start + length, huge->memory.end};
    huge->memory.end = tail->memory.start;
    start_dying(tail);
}

/* Lengthen a mapping whose block is out of the page map, and prepare the map for where it lands. */
static bool lengthen(struct tm_huge *huge, size_t length) {
    struct tm_arena *arena = huge->arena;
    size_t old = length_of(huge), offset = (size_t)(huge->block - huge->memory.start);
    if (tm_heap_stock(arena->heap) || !tm_map_get_spare(&arena->spare_leaf) ||
        !tm_source_charge_ahead(arena->heap, length - old))
        return false;
    tm_annotate_show(huge->memory.start, old);
    char *start = tm_os_remap(huge->memory.start, old, length);
    if (!start) {
        tm_source_refund(arena->heap, length - old);
        return false;
    }
    tm_source_confirm(arena->heap);
    tm_source_count_mapped(arena->heap, length, old);
    huge->memory = (struct tm_span){start, start + length};
    huge->block = start + offset;
    tm_map_prepare_with(huge->block, &arena->spare_leaf);
    return true;
}

/* Give huge the memory of the last entry of the dying list, whose pages need no new faults. */
static bool take_over_dying(struct tm_huge *huge, size_t length) {
    struct tm_arena *arena = huge->arena;
    struct tm_huge *dying = arena->dying ? (struct tm_huge *)arena->dying->previous : NULL;
    if (!dying || length_of(dying) < 2 * lead() ||
        !tm_map_prepare(dying->memory.start + lead(), TM_GRANULE))
        return false;
    huge->memory = dying->memory;
    huge->block = huge->memory.start + lead();
    unmark(dying);
    dying->block = NULL;
    if (length > length_of(huge) && !lengthen(huge, length))
        return false;
    stop_dying(dying);
    drop_descriptor(dying);
    shed_tail(huge, length);
    return true;
}

static bool take_new(struct tm_huge *huge, struct tm_request *request, size_t length) {
    struct tm_heap *heap = huge->arena->heap;
    size_t alignment = tm_max(request->alignment, tm_os.page_size);
    if (length > tm_read(&heap->limit))
        return false;
    huge->memory = tm_source_take(heap, request->size + 2 * lead() + alignment, false);
    bool fresh = !huge->memory.start;
    if (fresh) {
        char *start = tm_source_map(heap, length, alignment, lead());
        if (!start)
            return false;
        huge->memory = (struct tm_span){start, start + length};
    }
    if (!tm_source_charge(heap, length_of(huge))) {
        tm_source_discard(heap, huge->memory.start, length_of(huge), 0);
        return false;
    }
    huge->block = tm_align_up(huge->memory.start + lead(), alignment);
    if (fresh)
        request->fresh = (struct tm_span){huge->block, huge->memory.end};
    return true;
}

/* A program can map faster than the steps unmap. A call that takes the arena too far unmaps the
 * excess itself, which is no more than it has just mapped. */
static void keep_up_with_dying(struct tm_arena *arena) {
    size_t live = tm_read(&arena->usage.huge_bytes);
    arena->huge_peak = tm_max(arena->huge_peak, live);
    size_t allowed = arena->huge_peak - live + DYING_SLACK;
    for (size_t dying; (dying = tm_read(&arena->dying_bytes)) > allowed;)
        if (!tm_huge_unmap_dying(arena, tm_round_up(dying - allowed, tm_source_unit())))
            break;
}

void *tm_huge_alloc(struct tm_arena *arena, struct tm_request *request) {
    struct tm_huge *huge = new_descriptor(arena);
    if (!huge)
        return NULL;
    size_t length = length_for(lead() + request->size);
    /* Zeros come as fresh pages. Unmapping as many old ones stands in for the zeroing. */
    if (request->zeroed)
        tm_huge_unmap_dying(arena, length);
    bool reusable =
        !request->zeroed && request->alignment <= tm_os.page_size && !tm_heap_stock(arena->heap);
    if (!(reusable && take_over_dying(huge, length)) && !take_new(huge, request, length)) {
        drop_descriptor(huge);
        return NULL;
    }
    huge->type = request->type;
    mark(huge);
    count(huge, 1);
    tm_ring_append(&arena->huge, &huge->link);
    keep_up_with_dying(arena);
    tm_annotate_hide(huge->memory.start, length_of(huge));
    return huge->block;
}

void tm_huge_free(struct tm_huge *huge) {
    struct tm_arena *arena = huge->arena;
    count(huge, -1);
    tm_ring_remove(&arena->huge, &huge->link);
    start_dying(huge);
    if (is_stocked(huge)) { /* going back to a stock is cheap: all of it, now */
        arena->dying = &huge->link;
        tm_huge_unmap_dying(arena, SIZE_MAX);
    }
}

void *tm_huge_resize(struct tm_huge *huge, size_t size) {
    size_t used = (size_t)(huge->block - huge->memory.start) + size;
    if (is_stocked(huge))
        return used <= length_of(huge) && used > length_of(huge) / 2 ? huge->block : NULL;
    count(huge, -1);
    bool done = true;
    if (used <= length_of(huge)) {
        shed_tail(huge, length_for(used));
    } else {
        /* An eighth more than it had, if that can be had, spares small steps a call each. */
        size_t least = length_for(used), ample = length_for(length_of(huge) + length_of(huge) / 8);
        unmark(huge); /* first: the old addresses may be reused at once */
        done = (ample > least && lengthen(huge, ample)) || lengthen(huge, least);
        mark(huge);
    }
    count(huge, 1);
    keep_up_with_dying(huge->arena);
    return done ? huge->block : NULL;
}

size_t tm_huge_unmap_dying(struct tm_arena *arena, size_t bytes) {
    struct tm_huge *huge = (struct tm_huge *)arena->dying;
    if (!huge)
        return 0;
    /* From the end, so that the block's mark stays to expose a second free until the last step. */
    size_t length = length_of(huge);
    bool last = length - tm_min(bytes, length) < 2 * lead();
    if (last) {
        bytes = length;
        unmark(huge);
        huge->block = NULL;
    }
    if (!tm_source_give(arena->heap, huge->memory.end - bytes, bytes)) {
        arena->dying = huge->link.next; /* try the others before this one again */
        return 0;
    }
    tm_source_refund(arena->heap, bytes);
    tm_subtract(&arena->dying_bytes, bytes);
    huge->memory.end -= bytes;
    if (last) {
        stop_dying(huge);
        drop_descriptor(huge);
    }
    return bytes;
}

void tm_huge_discard_all(struct tm_arena *arena) {
    while (arena->huge)
        tm_huge_free((struct tm_huge *)arena->huge);
    while (arena->dying) {
        struct tm_huge *huge = (struct tm_huge *)arena->dying;
        stop_dying(huge);
        unmark(huge);
        tm_source_discard(arena->heap, huge->memory.start, length_of(huge), length_of(huge));
    }
}
