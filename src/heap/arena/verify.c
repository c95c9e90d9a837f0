/* verify.c: recount an arena from its blocks, and compare that with its lists, bitmaps and
 * counters. A pointer is followed only once the page map, which lies apart from all blocks, vouches
 * for it. */
#include "heap/arena/slab.h"
#include "heap/arena/walk.h"
#include "pool/annotate.h"

struct audit {
    struct tm_arena *arena;
    const char *damage;
    const void *where;
    /* What the blocks add up to. */
    struct tm_tlsf_tally holes;
    struct tm_usage usage;
    size_t mapped, committed, idle, used, open_slabs, idle_words;
};

static bool damaged(struct audit *audit, const char *what, const void *where) {
    audit->damage = what;
    audit->where = where;
    return false;
}

/* The arena's segment that p lies in, or NULL. */
static struct tm_segment *segment_at(const struct tm_arena *arena, const void *p) {
    uint32_t entry = tm_map_entry(p);
    if (!entry || tm_entry_kind(entry) == TM_KIND_HUGE || (uint64_t)(uintptr_t)p >> 48)
        return NULL;
    struct tm_segment *segment = tm_entry_segment(entry, p);
    return segment->pages == &arena->pages ? segment : NULL;
}

static bool arena_holds(const void *arena, const char *block) {
    const struct tm_segment *segment = segment_at(arena, block);
    return segment && tm_run_holds(segment->run, block);
}

static bool is_link(const struct tm_arena *arena, const struct tm_link *link) {
    return (uintptr_t)link % _Alignof(struct tm_link) == 0 && segment_at(arena, link) &&
           segment_at(arena, &link->previous);
}

/* Each link has one predecessor, so following a ring whose links pass this always ends. */
static bool is_linked(const struct tm_arena *arena, const struct tm_link *link) {
    return is_link(arena, link) && is_link(arena, link->next) && link->next->previous == link;
}

static bool check_slab(struct audit *audit, char *start, unsigned kind) {
    struct tm_slab *slab = tm_slab_of(start, kind);
    unsigned size_class = slab->size_class, words = (slab->slots + 63U) / 64;
    if (start != tm_slab_start(start, kind) || tm_block_type(start) != TM_INTERNAL ||
        tm_block_size(start) < tm_slab_bytes(kind) || size_class >= TM_CLASSES ||
        kind != (size_class >= TM_FIRST_COUNTED ? TM_KIND_COUNTED_SLAB : size_class) ||
        !slab->slot_size || slab->slot_size != tm_class_sizes[size_class] ||
        slab->reciprocal != tm_reciprocal(slab->slot_size) ||
        (size_t)slab->slots * slab->slot_size + words * sizeof(uint64_t) >
            (size_t)((char *)slab - start))
        return damaged(audit, "a slab's header is smashed", slab);
    unsigned vacant = 0, vacant_words = 0;
    for (unsigned word = 0; word < words; word++) {
        vacant += (unsigned)__builtin_popcountll(*tm_slab_word(slab, word));
        vacant_words |= (unsigned)(*tm_slab_word(slab, word) != 0) << word;
    }
    if (vacant + slab->used != slab->slots || vacant_words != slab->words ||
        (slab->slots % 64 && *tm_slab_word(slab, words - 1) >> slab->slots % 64))
        return damaged(audit, "a slab's bitmap disagrees with its counts", slab);
    tm_add(&audit->usage.slots[size_class], slab->used);
    audit->used += (size_t)slab->used * slab->slot_size;
    audit->open_slabs += vacant != 0;
    return true;
}

static bool check_block(struct audit *audit, struct tm_segment *segment, char *block) {
    unsigned kind = tm_entry_kind(tm_map_entry(block));
    if (segment_at(audit->arena, block) == segment && tm_kind_is_slab(kind))
        return check_slab(audit, block, kind);
    /* All of a free block, but only the start of a used one, which may hold another heap. */
    char *end = block + (tm_block_is_free(block) ? tm_block_size(block) : 1);
    for (char *at = block; at < end; at = tm_align_up(at + 1, TM_GRANULE))
        if (segment_at(audit->arena, at) != segment ||
            tm_entry_kind(tm_map_entry(at)) != tm_pool_kind(audit->arena->pages.account))
            return damaged(audit, "the page map is wrong", at);
    if (!tm_block_is_free(block) && tm_block_type(block) != TM_INTERNAL) {
        size_t usable = tm_block_usable(block);
        tm_add(&audit->usage.pool[tm_log2(usable)].blocks, 1);
        tm_add(&audit->usage.pool[tm_log2(usable)].bytes, usable);
        audit->used += usable;
    }
    return true;
}

static bool check_pages(struct audit *audit, const struct tm_segment *segment) {
    const size_t edge = 2 * sizeof(size_t), page_size = tm_os.page_size;
    size_t committed = segment->bytes, idle = 0;
    const char *block = segment->run.first;
    for (size_t page = 0; !segment->pinned && page < segment->bytes / page_size; page++) {
        const struct tm_page_word *bits = &segment->words[page / 64];
        audit->idle_words += page % 64 == 0 && bits->idle;
        bool clean = bits->clean >> page % 64 & 1, is_idle = bits->idle >> page % 64 & 1;
        const char *start = (const char *)segment + page * page_size;
        while (block + tm_block_size(block) <= start)
            block += tm_block_size(block);
        bool empty = tm_block_is_free(block) && start >= block + edge &&
                     start + page_size <= block + tm_block_size(block) - edge;
        if (clean + is_idle > empty)
            return damaged(audit, "the page bitmaps disagree with the free blocks", start);
        committed -= clean * page_size;
        idle += is_idle * page_size;
    }
    audit->committed += committed;
    audit->idle += idle;
    return (committed == segment->committed && idle == segment->idle) ||
           damaged(audit, "a segment's counts disagree with its page bitmaps", segment);
}

static bool check_segment(struct audit *audit, struct tm_segment *segment) {
    if (segment_at(audit->arena, segment) != segment || !is_linked(audit->arena, &segment->link))
        return damaged(audit, "the list of segments is broken", segment);
    struct tm_run run = segment->run;
    if ((uintptr_t)run.sentinel - (uintptr_t)segment != segment->bytes ||
        segment->bytes % TM_GRANULE || segment_at(audit->arena, run.first) != segment ||
        run.first < (char *)(segment + 1) || run.first >= run.sentinel ||
        segment_at(audit->arena, run.sentinel - 1) != segment)
        return damaged(audit, "a segment's header is smashed", segment);
    for (char *block = run.first; block != run.sentinel; block += tm_block_size(block)) {
        if (!tm_run_holds(run, block))
            return damaged(audit, "a boundary tag is smashed", block - TM_TAG_BYTES);
        if (!check_block(audit, segment, block))
            return false;
    }
    if (!tm_tlsf_verify_run(run, &audit->holes))
        return damaged(audit, "the boundary tags of a segment disagree", segment);
    audit->mapped += segment->bytes;
    return check_pages(audit, segment);
}

/* The number of slabs in a list, or SIZE_MAX if one does not belong there. */
static size_t count_listed(struct tm_arena *arena, struct tm_link *ring, unsigned size_class,
                           bool sparse) {
    size_t count = 0;
    for (struct tm_link *at = ring; at; at = tm_ring_after(ring, at), count++) {
        const struct tm_slab *slab = (struct tm_slab *)at;
        if (!is_linked(arena, at) || !tm_kind_is_slab(tm_entry_kind(tm_map_entry(slab))) ||
            slab != tm_slab_of(slab, size_class) || slab->size_class != size_class ||
            !slab->words || slab->sparse != sparse)
            return SIZE_MAX;
    }
    return count;
}

static bool check_slab_lists(struct audit *audit) {
    struct tm_arena *arena = audit->arena;
    size_t listed = 0, sparse_bytes = 0;
    for (unsigned c = 0; c < TM_CLASSES; c++) {
        size_t partial = count_listed(arena, arena->partial[c], c, false);
        size_t sparse = c < TM_SLAB_KINDS ? count_listed(arena, arena->sparse[c], c, true) : 0;
        if (partial == SIZE_MAX || sparse == SIZE_MAX ||
            (c < TM_SLAB_KINDS && (arena->sparse_classes[c / 64] >> c % 64 & 1) != (sparse != 0)))
            return damaged(audit, "a list of slabs is broken", arena);
        listed += partial + sparse;
        sparse_bytes += sparse * tm_slab_bytes(c);
    }
    return (listed == audit->open_slabs && sparse_bytes == tm_read(&arena->sparse_bytes)) ||
           damaged(audit, "the lists of slabs disagree with the slabs", arena);
}

/* A header lies in a stock, or one mapping unit before a block that points back to it. */
static bool is_header(const struct tm_pages *pages, const struct tm_huge *huge) {
    if ((uintptr_t)huge % tm_os.page_size || (uint64_t)(uintptr_t)huge >> 48)
        return false;
    return (tm_stock_holds(tm_account_stock(pages->account), huge) || tm_huge_starts_at(huge)) &&
           huge->pages == pages;
}

static bool check_huge(struct audit *audit) {
    struct tm_pages *pages = &audit->arena->pages;
    size_t blocks = 0, bytes = 0;
    for (struct tm_link *at = pages->huge; at; at = tm_ring_after(pages->huge, at), blocks++) {
        const struct tm_huge *huge = (struct tm_huge *)at;
        if (!is_header(pages, huge) || tm_map_entry(huge->block) != TM_KIND_HUGE ||
            !tm_huge_is_at(huge, huge->block))
            return damaged(audit, "a huge block's header is smashed", huge);
        bytes += tm_huge_usable(huge);
    }
    audit->idle += pages->retained_bytes;
    return (blocks == tm_read(&pages->huge_blocks) && bytes == tm_read(&pages->huge_bytes) &&
            !pages->retained == !pages->retained_bytes) ||
           damaged(audit, "the counts of huge blocks are wrong", pages);
}

static bool check_idle_list(struct audit *audit) {
    struct tm_link *ring = audit->arena->pages.idle_words;
    for (struct tm_link *at = ring; at; at = tm_ring_after(ring, at))
        if (!is_linked(audit->arena, at) || !((struct tm_page_word *)at)->idle ||
            !audit->idle_words--)
            return damaged(audit, "the list of idle pages is broken", at);
    return !audit->idle_words || damaged(audit, "idle pages are missing from their list", ring);
}

static bool check_counters(struct audit *audit) {
    struct tm_arena *arena = audit->arena;
    const struct tm_usage *found = &audit->usage, *kept = &arena->usage;
    bool same = audit->mapped == tm_read(&arena->pages.mapped) &&
                audit->used == tm_read(&arena->used) &&
                audit->committed == tm_read(&arena->pages.committed) &&
                audit->idle == tm_read(&arena->pages.idle);
    for (unsigned c = 0; c < TM_CLASSES; c++)
        same &= tm_read(&found->slots[c]) == tm_read(&kept->slots[c]);
    for (unsigned m = 0; m < TM_MAGNITUDES; m++)
        same &= tm_read(&found->pool[m].blocks) == tm_read(&kept->pool[m].blocks) &&
                tm_read(&found->pool[m].bytes) == tm_read(&kept->pool[m].bytes);
    return same || damaged(audit, "an arena's counters disagree with its blocks", arena);
}

static bool check_arena(struct audit *audit, const struct tm_heap *heap) {
    struct tm_arena *arena = audit->arena;
    if (tm_arena_heap(arena) != heap || arena->tlsf.rows != arena->rows ||
        arena->tlsf.row_count != TM_ARENA_ROWS)
        return damaged(audit, "an arena's header is smashed", arena);
    for (struct tm_link *at = arena->pages.segments; at;
         at = tm_ring_after(arena->pages.segments, at))
        if (!check_segment(audit, (struct tm_segment *)at))
            return false;
    if (!tm_tlsf_verify_lists(&arena->tlsf, audit->holes, arena_holds, arena))
        return damaged(audit, "a free list is broken, as by a write after free", arena);
    return check_slab_lists(audit) && check_huge(audit) && check_idle_list(audit) &&
           check_counters(audit);
}

const char *tm_arenas_find_damage(struct tm_heap *heap, const void **where) {
    TM_UNCHECKED;
    struct audit audit = {0};
    bool sound = true;
    for (unsigned i = 0, waited_ms = 0; sound && i < tm_heap_arena_count(heap); i++) {
        struct tm_arena *arena = tm_heap_arena(heap, i);
        if (!arena || !tm_arena_insist(arena, &waited_ms))
            continue;
        audit = (struct audit){.arena = arena};
        sound = check_arena(&audit, heap);
        tm_arena_unlock(arena);
    }
    *where = audit.where;
    return audit.damage;
}
