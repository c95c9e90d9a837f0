/* walk.c: the live blocks are those that have left their arena and do not carry their mark. */
#include "heap/arena/walk.h"

#include "heap/arena/slab.h"
#include "pool/annotate.h"

struct walk {
    bool only_counted;
    tm_live_visitor *visit;
    void *context;
};

/* The block's holder may be writing this word. Either value gives a fair answer. */
__attribute__((no_sanitize("thread"))) static TM_NOINLINE bool is_live(const char *block,
                                                                       enum tm_type type) {
    return *(const volatile tm_mark *)block != (type == TM_COUNTED ? 0 : tm_mark_of(block));
}

static bool offer(const struct walk *walk, char *block, size_t usable, enum tm_type type) {
    if (type == TM_INTERNAL || (walk->only_counted && type != TM_COUNTED) || !is_live(block, type))
        return true;
    return walk->visit(&(struct tm_live){block, usable - TM_REDZONE, type}, walk->context);
}

static bool walk_slab(const struct walk *walk, char *start, unsigned kind) {
    enum tm_type type = kind == TM_KIND_COUNTED_SLAB ? TM_COUNTED : TM_PLAIN;
    if (walk->only_counted && type != TM_COUNTED)
        return true;
    struct tm_slab *slab = tm_slab_of(start, kind);
    for (size_t slot = 0; slot < slab->slots; slot++)
        if (!(*tm_slab_word(slab, slot / 64) >> slot % 64 & 1) &&
            !offer(walk, start + slot * slab->slot_size, slab->slot_size, type))
            return false;
    return true;
}

static bool walk_block(const struct walk *walk, char *block) {
    unsigned kind = tm_entry_kind(tm_map_entry(block));
    if (tm_kind_is_slab(kind))
        return walk_slab(walk, block, kind);
    return offer(walk, block, tm_block_usable(block), tm_block_type(block));
}

static enum tm_walk_end walk_arena(const struct walk *walk, struct tm_arena *arena) {
    for (struct tm_link *at = arena->pages.segments; at;
         at = tm_ring_after(arena->pages.segments, at)) {
        struct tm_run run = ((struct tm_segment *)at)->run;
        for (char *block = run.first; block != run.sentinel; block += tm_block_size(block)) {
            if (!tm_run_holds(run, block))
                return TM_WALK_DAMAGED;
            if (!tm_block_is_free(block) && !walk_block(walk, block))
                return TM_WALK_STOPPED;
        }
    }
    for (struct tm_link *at = arena->pages.huge; at; at = tm_ring_after(arena->pages.huge, at)) {
        struct tm_huge *huge = (struct tm_huge *)at;
        if (!atomic_load_explicit(&huge->freed, memory_order_relaxed) &&
            !offer(walk, huge->block, tm_huge_usable(huge), (enum tm_type)huge->type))
            return TM_WALK_STOPPED;
    }
    return TM_WALK_DONE;
}

enum tm_walk_end tm_walk_live(struct tm_heap *heap, bool only_counted, tm_live_visitor *visit,
                              void *context) {
    TM_UNCHECKED;
    const struct walk walk = {only_counted, visit, context};
    bool skipped = false;
    /* Counted first: a visitor that allocates may add arenas. */
    for (unsigned i = 0, waited_ms = 0, arenas = tm_heap_arena_count(heap); i < arenas; i++) {
        struct tm_arena *arena = tm_heap_arena(heap, i);
        if (!arena || tm_is_frozen(&arena->lock))
            continue;
        if (!tm_arena_insist(arena, &waited_ms)) {
            skipped = true;
            continue;
        }
        enum tm_walk_end end = walk_arena(&walk, arena);
        tm_arena_unlock(arena);
        if (end != TM_WALK_DONE)
            return end;
    }
    return skipped ? TM_WALK_BUSY : TM_WALK_DONE;
}
