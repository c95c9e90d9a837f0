/* blocks.c: allocating, freeing and resizing an arena's pool blocks. */
#include "heap/arena/blocks.h"

#include "options/options.h"
#include "pool/annotate.h"

void tm_block_count(struct tm_arena *arena, const void *block, int direction) {
    if (tm_block_type(block) == TM_INTERNAL)
        return;
    size_t usable = tm_block_usable(block), change = usable * (size_t)direction;
    tm_add(&arena->usage.pool[tm_log2(usable)].blocks, (size_t)direction);
    tm_add(&arena->usage.pool[tm_log2(usable)].bytes, change);
    tm_add(&arena->used, change);
}

bool tm_block_fits_resident(struct tm_arena *arena, size_t size, size_t alignment) {
    size = tm_block_size_for(size);
    char *hole = tm_tlsf_find(&arena->tlsf, size, alignment);
    return hole && !tm_pages_any_clean(tm_segment_of(hole), tm_tlsf_place(hole, alignment), size);
}

static char *find_hole(struct tm_arena *arena, const struct tm_request *request, size_t size,
                       enum tm_reach reach) {
    /* Room for a growing block to double in place keeps the copying linear in its final size. */
    char *hole = request->growing ? tm_tlsf_find(&arena->tlsf, 2 * size, TM_ALIGNMENT) : NULL;
    if (!hole)
        hole = tm_tlsf_find(&arena->tlsf, size, request->alignment);
    if (hole || reach != TM_REACH_GROW)
        return hole;
    if (request->alignment > TM_ALIGNMENT)
        size += request->alignment + TM_BLOCK_MIN;
    struct tm_pages *pages = &arena->pages;
    struct tm_segment *segment =
        tm_segment_create(pages->account, 0, size, tm_read(&pages->mapped), request->growing);
    if (!segment)
        return NULL;
    tm_tlsf_add(&arena->tlsf, segment->run);
    tm_segment_attach(segment, pages);
    return segment->run.first;
}

/* A large block's size is 16 more than a multiple of 128, as a class's is, or else 64 more. Either
 * may get another 16 that are too few to split off. */
static size_t size_for(size_t usable, enum tm_type type, bool exposed) {
    size_t size = tm_block_size_for(usable);
    if (TM_LIKELY(size < TM_GLIBC_MAPS_FROM) || type == TM_INTERNAL)
        return size;
    exposed |= type != TM_COUNTED && tm_pages_are_exposed(size);
    return tm_round_up(size - TM_ALIGNMENT, 2 * TM_EXPOSED_BIT) +
           (exposed ? TM_EXPOSED_BIT : TM_ALIGNMENT);
}

void *tm_block_alloc(struct tm_arena *arena, struct tm_request *request, enum tm_reach reach) {
    if (request->size > TM_BLOCK_MAX)
        return NULL;
    size_t size = size_for(request->size, request->type, false);
    char *hole = find_hole(arena, request, size, reach);
    if (!hole)
        return NULL;
    struct tm_segment *segment = tm_segment_of(hole);
    char *block = tm_tlsf_place(hole, request->alignment);
    if (reach == TM_REACH_RESIDENT && tm_pages_any_clean(segment, block, size))
        return NULL;
    struct tm_span fresh = {0};
    if (request->zeroed)
        fresh = tm_pages_longest_clean(segment, block, size);
    /* Tags alone touch every page of blocks up to a page, and a slab is written as it is dealt out.
     */
    bool dense = size <= tm_os.page_size + TM_BLOCK_MIN ||
                 (request->type == TM_INTERNAL && request->alignment == TM_GRANULE);
    if (!tm_pages_use(segment, block, size, dense))
        return NULL;
    tm_tlsf_take(&arena->tlsf, hole, block, size, request->type);
    tm_block_count(arena, block, 1);
    request->fresh = fresh;
    if (request->type == TM_INTERNAL)
        tm_annotate_show(block, request->size);
    return block;
}

unsigned tm_block_repeat(struct tm_arena *arena, char *block, void **blocks, unsigned most) {
    size_t size = tm_block_size(block);
    char *next = block + size;
    size_t count = tm_block_is_free(next) ? tm_min(most, tm_block_size(next) / size) : 0;
    struct tm_segment *segment = tm_segment_of(block);
    if (!count || size >= TM_GLIBC_MAPS_FROM || tm_pages_any_clean(segment, next, count * size) ||
        !tm_pages_use(segment, next, count * size, size <= tm_os.page_size + TM_BLOCK_MIN))
        return 0;
    tm_tlsf_take(&arena->tlsf, next, next, count * size, TM_PLAIN);
    for (size_t i = 0; i < count; i++, next += size) {
        tm_tlsf_split(blocks[i] = next, size);
        tm_block_count(arena, next, 1);
    }
    return (unsigned)count;
}

void tm_block_release(struct tm_segment *segment, char *block) {
    size_t size = tm_block_size(block);
    char *hole = tm_tlsf_release(&tm_segment_arena(segment)->tlsf, segment->run, block);
    tm_pages_vacate(segment, block, size, hole);
}

bool tm_block_segment_is_empty(const struct tm_segment *segment) {
    const char *first = segment->run.first;
    return tm_block_is_free(first) && first + tm_block_size(first) == segment->run.sentinel &&
           tm_segment_of(segment->pages) != segment;
}

bool tm_block_release_segment(struct tm_segment *segment) {
    struct tm_arena *arena = tm_segment_arena(segment);
    struct tm_run run = segment->run;
    if (!tm_block_segment_is_empty(segment))
        return false;
    tm_tlsf_remove(&arena->tlsf, run);
    if (tm_segment_release(segment))
        return true;
    tm_tlsf_add(&arena->tlsf, run);
    return false;
}

/* The background thread cannot see a separate heap, whose frees therefore hand it the empty
 * segments. The latest stays, first in the ring, and so does what a loop has missed before. */
static void keep_as_spare(struct tm_segment *segment) {
    struct tm_pages *pages = segment->pages;
    struct tm_segment *former = (struct tm_segment *)pages->segments;
    size_t bytes = former->bytes;
    if (former != segment && !former->pinned && tm_option(purge_delay) != TM_NEVER &&
        tm_read(&pages->idle) > tm_read(&pages->account->learnt) &&
        tm_block_release_segment(former))
        tm_account_gave_back(pages->account, bytes);
    pages->segments = &segment->link;
}

/* Whether other is a pool block of this segment, and lies right before or after block. */
static bool adjoins(struct tm_segment *segment, const char *block, const char *other) {
    return other >= segment->run.first && other < segment->run.sentinel &&
           tm_map_kind(other) == tm_map_kind(block) &&
           (other == block + tm_block_size(block) || other + tm_block_size(other) == block);
}

unsigned tm_block_free(struct tm_segment *segment, void *const *blocks, unsigned count) {
    struct tm_account *account = segment->pages->account;
    char *run = blocks[0];
    unsigned freed = 0;
    do {
        char *block = blocks[freed];
        tm_annotate_hide(block, tm_run_check_used(segment->run, block));
        tm_block_count(tm_segment_arena(segment), block, -1);
        if (freed)
            run = tm_tlsf_join(block < run ? block : run);
    } while (++freed < count && adjoins(segment, run, blocks[freed]));
    tm_block_release(segment, run);
    if (segment->pinned && tm_stock_holds(tm_account_stock(account), segment))
        tm_block_release_segment(segment); /* without a system call */
    else if (account->separate && tm_headroom_size() && tm_block_segment_is_empty(segment))
        keep_as_spare(segment);
    return freed;
}

bool tm_block_resize(struct tm_segment *segment, void *block, size_t size) {
    struct tm_arena *arena = tm_segment_arena(segment);
    size_t old = tm_block_size(block);
    bool exposed = tm_block_is_exposed(block);
    size =
        size_for(size, tm_block_type(block), exposed); /* at most PTRDIFF_MAX: it does not wrap */
    if (size < old && exposed) /* its tail may be protected: a move restores it all */
        return false;
    if (size > old && (!tm_tlsf_can_grow(segment->run, block, size) ||
                       !tm_pages_use(segment, (char *)block + old, size - old, false)))
        return false;
    tm_block_count(arena, block, -1);
    char *rest = NULL;
    if (size > old) {
        tm_tlsf_grow(&arena->tlsf, block, size);
    } else if ((rest = tm_tlsf_split(block, size))) {
        tm_annotate_hide(rest - TM_TAG_BYTES, old - size);
        tm_block_release(segment, rest);
    }
    tm_block_count(arena, block, 1);
    return true;
}
