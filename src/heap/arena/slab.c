/* slab.c: making, using and dissolving slabs. */
#include "heap/arena/slab.h"

#include "heap/arena/counted_walk.h"
#include "pool/annotate.h"

#include <string.h>

static char *start_of(const struct tm_slab *slab) { return tm_slab_start(slab, slab->size_class); }

static bool is_plain(unsigned size_class) { return size_class < TM_FIRST_COUNTED; }

bool tm_slab_create(struct tm_arena *arena, unsigned size_class, enum tm_reach reach) {
    size_t bytes = tm_slab_bytes(size_class);
    struct tm_request request = {
        .size = bytes - TM_TAG_BYTES, .alignment = bytes, .type = TM_INTERNAL};
    char *start = tm_block_alloc(arena, &request, reach);
    if (!start)
        return false;
    struct tm_slab *slab = tm_slab_of(start, size_class);
    uint32_t size = tm_class_sizes[size_class], room = (uint32_t)((char *)slab - start);
    uint32_t slots = (room - (room / size + 63) / 64 * (uint32_t)sizeof(uint64_t)) / size;
    uint32_t words = (slots + 63) / 64;
    *slab = (struct tm_slab){.reciprocal = tm_reciprocal(size),
                             .slot_size = (uint16_t)size,
                             .slots = (uint16_t)slots,
                             .words = (uint16_t)((1U << words) - 1),
                             .size_class = (uint8_t)size_class};
    memset(tm_slab_word(slab, words - 1), 0xFF, words * sizeof(uint64_t));
    *tm_slab_word(slab, words - 1) >>= words * 64 - slots;
    tm_annotate_hide(start, bytes);
    tm_ring_append(&arena->partial[size_class], &slab->link);
    if (!is_plain(size_class))
        tm_counted_slab_added(start);
    tm_map_publish(start, bytes, is_plain(size_class) ? size_class : TM_KIND_COUNTED_SLAB);
    return true;
}

static void enlist(struct tm_arena *arena, struct tm_slab *slab, bool sparse) {
    slab->sparse = sparse;
    tm_ring_append(&(sparse ? arena->sparse : arena->partial)[slab->size_class], &slab->link);
    if (sparse) {
        arena->sparse_classes[slab->size_class / 64] |= (uint64_t)1 << slab->size_class % 64;
        tm_add(&arena->sparse_bytes, tm_slab_bytes(slab->size_class));
    }
}

static void unlist(struct tm_arena *arena, struct tm_slab *slab) {
    tm_ring_remove(&(slab->sparse ? arena->sparse : arena->partial)[slab->size_class], &slab->link);
    if (slab->sparse) {
        arena->sparse_classes[slab->size_class / 64] &=
            ~((uint64_t)!arena->sparse[slab->size_class] << slab->size_class % 64);
        tm_subtract(&arena->sparse_bytes, tm_slab_bytes(slab->size_class));
    }
}

static void count_slots(struct tm_arena *arena, unsigned size_class, size_t change) {
    tm_add(&arena->usage.slots[size_class], change);
    tm_add(&arena->used, change * tm_class_sizes[size_class]);
}

/* The slab to take from: a partial one, so that the sparse ones have a chance to empty. */
static struct tm_slab *next_slab(struct tm_arena *arena, unsigned size_class) {
    if (!arena->partial[size_class] && is_plain(size_class) && arena->sparse[size_class]) {
        struct tm_slab *slab = (struct tm_slab *)arena->sparse[size_class];
        unlist(arena, slab);
        enlist(arena, slab, false);
    }
    return (struct tm_slab *)arena->partial[size_class];
}

TM_INLINE void *with_mark(char *slot, bool marked) {
    TM_STEP();
    *(tm_mark *)slot = marked ? tm_mark_of(slot) : 0;
    return slot;
}

/* Write free slots below top, down to bottom at most. Returns the new top. */
TM_INLINE void **take_slots(struct tm_slab *slab, void **bottom, void **top, bool marked) {
    char *const slots = start_of(slab);
    const size_t size = slab->slot_size;
    void **const start = top;
    unsigned words = slab->words;
    while (words && top != bottom) {
        unsigned word = (unsigned)__builtin_ctz(words);
        char *first = slots + (size_t)word * 64 * size;
        uint64_t bits = *tm_slab_word(slab, word);
        if ((bits | (bits - 1)) == UINT64_MAX) { /* one run to the word's end, as in a new slab */
            size_t from = (size_t)__builtin_ctzll(bits);
            size_t count = tm_min(64 - from, (size_t)(top - bottom));
            bits = bits << 1 << (count - 1);
#pragma GCC unroll 4
            for (char *slot = first + from * size; count--; slot += size)
                *--top = with_mark(slot, marked);
        }
        for (; bits && top != bottom; bits &= bits - 1)
            *--top = with_mark(first + (unsigned)__builtin_ctzll(bits) * size, marked);
        *tm_slab_word(slab, word) = bits;
        words &= ~((unsigned)!bits << word);
    }
    slab->words = (uint16_t)words;
    slab->used = (uint16_t)(slab->used + (start - top));
    return top;
}

unsigned tm_slab_take(struct tm_arena *arena, unsigned size_class, void **blocks, unsigned count) {
    void **top = blocks + count;
    for (unsigned slabs = 0; top != blocks && slabs < TM_SCATTERED_BATCH; slabs++) {
        struct tm_slab *slab = next_slab(arena, size_class);
        if (!slab)
            break;
        top = is_plain(size_class) ? take_slots(slab, blocks, top, true)
                                   : take_slots(slab, blocks, top, false);
        if (!slab->words)
            unlist(arena, slab);
    }
    unsigned taken = (unsigned)(blocks + count - top);
    if (!taken)
        return 0;
    if (top != blocks)
        memmove(blocks, top, taken * sizeof *blocks);
    count_slots(arena, size_class, taken);
    return taken;
}

/* Set the bits of the leading blocks that are in slab. Returns how many those are. */
TM_INLINE unsigned put_slots(struct tm_slab *slab, void *const *blocks, unsigned count) {
    const uintptr_t start = (uintptr_t)start_of(slab);
    const uint64_t reciprocal = slab->reciprocal;
    const size_t word_span = (size_t)64 * slab->slot_size,
                 end = (size_t)slab->slots * slab->slot_size;
    void *const *at = blocks, *const *const last = blocks + count - 1;
    size_t offset = (uintptr_t)*at - start;
    if (TM_UNLIKELY(offset >= end))
        tm_pool_fault(TM_INVALID_POINTER, *at);
    do { /* the word at hand stays in a register for as long as the slots are in it */
        size_t word = (size_t)(offset * reciprocal >> 32) / 64;
        const uintptr_t first = start + word * word_span;
        const size_t span = tm_min(word_span, end - word * word_span);
        uint64_t bits = *tm_slab_word(slab, word);
        offset = (uintptr_t)*at - first;
        do {
            TM_STEP();
            uint64_t before = bits;
            bits |= (uint64_t)1 << (offset * reciprocal >> 32) % 64;
            if (TM_UNLIKELY(bits == before))
                tm_pool_fault(TM_DOUBLE_FREE, *at);
        } while (at++ != last && (offset = (uintptr_t)*at - first) < span);
        *tm_slab_word(slab, word) = bits;
        slab->words = (uint16_t)(slab->words | 1U << word);
    } while (at <= last && (offset = (uintptr_t)*at - start) < end);
    return (unsigned)(at - blocks);
}

/* A slab turns sparse on falling to an eighth, and again at each halving: if it could not be
 * dissolved at first, it may be later. */
static bool turns_sparse(const struct tm_slab *slab, unsigned before) {
    unsigned most = (unsigned)tm_min(slab->slots / 8U, TM_SPARSE_MOST);
    return slab->used <= most && !slab->sparse && is_plain(slab->size_class) &&
           (before > most || tm_log2(before) != tm_log2(slab->used));
}

unsigned tm_slab_put(struct tm_segment *segment, unsigned kind, void *const *blocks,
                     unsigned count) {
    struct tm_arena *arena = tm_segment_arena(segment);
    struct tm_slab *slab = tm_slab_of(blocks[0], kind);
    unsigned before = slab->used, put = put_slots(slab, blocks, count);
    count_slots(arena, slab->size_class, -(size_t)put);
    slab->used = (uint16_t)(before - put);
    if (before == slab->slots)
        enlist(arena, slab, false);
    if (!slab->used && (is_plain(slab->size_class) || tm_counted_slab_retract(slab))) {
        unlist(arena, slab);
        tm_map_publish(start_of(slab), tm_slab_bytes(kind), TM_KIND_POOL);
        tm_block_free(segment, &(void *){start_of(slab)}, 1);
    } else if (turns_sparse(slab, before)) {
        unlist(arena, slab);
        enlist(arena, slab, true);
    }
    return put;
}

bool tm_slab_many_sparse(const struct tm_arena *arena) {
    return tm_read(&arena->sparse_bytes) >
           tm_max(TM_WASTE_FLOOR, tm_read(&arena->pages.committed) / TM_SPARSE_SHARE);
}

/* List a sparse slab's used slots in address order. Returns how many there are, or 0 if one of them
 * has no room in front of it for a tag. */
static unsigned list_survivors(struct tm_slab *slab, char **survivors) {
    char *start = start_of(slab), *clear_from = start + TM_BLOCK_MIN;
    unsigned count = 0;
    for (size_t word = 0; count < slab->used; word++) {
        for (uint64_t bits = ~*tm_slab_word(slab, word); bits && count < slab->used;
             bits &= bits - 1) {
            TM_STEP();
            char *slot = start + (word * 64 + (size_t)__builtin_ctzll(bits)) * slab->slot_size;
            if (slot != start && slot < clear_from)
                return 0;
            survivors[count++] = slot;
            clear_from = slot + tm_block_size_for(slab->slot_size);
        }
    }
    return count;
}

/* Other threads may be using or freeing the survivors meanwhile. Until the page map says otherwise
 * they take one for a slot of its class, which it still fits, and they read nothing of the slab. */
static void dissolve(struct tm_arena *arena, struct tm_slab *slab, char **survivors,
                     unsigned count) {
    char *const start = start_of(slab), *rest = start;
    struct tm_segment *segment = tm_segment_of(start);
    size_t size = tm_block_size_for(slab->slot_size), bytes = tm_slab_bytes(slab->size_class);
    count_slots(arena, slab->size_class, -(size_t)count);
    tm_tag_store(start, tm_tag(start) & ~(size_t)TM_TAG_TYPE);
    for (unsigned i = 0; i < count; i++) {
        if (survivors[i] != rest) {
            tm_tlsf_split(rest, (size_t)(survivors[i] - rest));
            tm_block_release(segment, rest);
        }
        /* A gap too small to be a block stays with the survivor before it. */
        size_t to_next = i + 1 < count ? (size_t)(survivors[i + 1] - survivors[i]) : SIZE_MAX;
        rest = tm_tlsf_split(survivors[i], to_next - size < TM_BLOCK_MIN ? to_next : size);
        tm_block_count(arena, survivors[i], 1);
    }
    if (rest)
        tm_block_release(segment, rest);
    tm_map_publish(start, bytes, TM_KIND_POOL);
}

bool tm_slab_dissolve_one(struct tm_arena *arena) {
    unsigned word = !arena->sparse_classes[0];
    if (!arena->sparse_classes[word])
        return false;
    unsigned size_class = word * 64 + (unsigned)__builtin_ctzll(arena->sparse_classes[word]);
    struct tm_slab *slab = (struct tm_slab *)arena->sparse[size_class];
    char *survivors[TM_SPARSE_MOST];
    unsigned count = list_survivors(slab, survivors);
    unlist(arena, slab);
    if (count)
        dissolve(arena, slab, survivors, count);
    else
        enlist(arena, slab, false);
    return true;
}
