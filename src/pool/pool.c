/* pool.c: the public pool: TLSF over the pieces of memory that the caller hands in.
 *
 *   first piece:   | struct tm_pool | struct piece | rows | blocks ... | sentinel
 *   later pieces:  | struct piece | rows, if the old ones are too few | blocks ... | sentinel
 *
 * There are only as many rows as the largest piece needs, so a small pool has little overhead. */
#include "tmmalloc/pool.h"

#include "annotate.h"
#include "tlsf.h"

struct piece {
    struct piece *next;
    struct tm_run run;
    uintptr_t seal; /* see seal_piece() */
};

struct tm_pool {
    struct tm_tlsf tlsf;
    struct piece *pieces;
    struct tm_run extent; /* from the lowest block to the highest sentinel */
    uintptr_t seal;
};

/* Checksums of the fields that only tm_pool_add() changes, so that verify can trust them. */
static uintptr_t mix(uintptr_t sum, const void *word) {
    return (sum ^ (uintptr_t)word) * TM_SCRAMBLE + 1;
}

static uintptr_t seal_run(const void *self, const void *link, struct tm_run run) {
    return mix(mix(mix(mix(0, self), link), run.first), run.sentinel);
}

static uintptr_t seal_piece(const struct piece *piece) {
    return seal_run(piece, piece->next, piece->run);
}

static uintptr_t seal_pool(const tm_pool *pool) {
    uintptr_t sum = mix(seal_run(pool, pool->pieces, pool->extent), pool->tlsf.rows);
    return (sum + pool->tlsf.row_count) * TM_SCRAMBLE + pool->tlsf.key;
}

static bool overlaps(const tm_pool *pool, const char *start, const char *end) {
    if (start < (const char *)(pool + 1) && end > (const char *)pool)
        return true;
    for (const struct piece *piece = pool->pieces; piece; piece = piece->next)
        if (start < piece->run.sentinel && end > (const char *)piece)
            return true;
    return false;
}

static void move_rows(struct tm_tlsf *tlsf, struct tm_tlsf_row *rows, size_t count) {
    __builtin_memset(rows, 0, count * sizeof *rows);
    if (tlsf->row_count)
        __builtin_memcpy(rows, tlsf->rows, tlsf->row_count * sizeof *rows);
    tlsf->rows = rows;
    tlsf->row_count = count;
}

static bool is_range(const void *memory, size_t bytes) {
    return memory && bytes <= UINTPTR_MAX - (uintptr_t)memory;
}

bool tm_pool_add(tm_pool *pool, void *memory, size_t bytes) {
    TM_UNCHECKED;
    if (!is_range(memory, bytes) || overlaps(pool, memory, (char *)memory + bytes))
        return false;
    size_t rows = tm_tlsf_rows_for(bytes - 1), new_rows = rows > pool->tlsf.row_count ? rows : 0;
    size_t header = sizeof(struct piece) + new_rows * sizeof(struct tm_tlsf_row) + TM_TAG_BYTES;
    if (bytes < header + TM_BLOCK_MIN + 3 * TM_ALIGNMENT)
        return false;

    tm_annotate_show(memory, bytes);
    struct piece *piece = (struct piece *)tm_align_up(memory, _Alignof(struct piece));
    struct tm_run run = {tm_align_up((char *)piece + header, TM_ALIGNMENT),
                         tm_align_down((char *)memory + bytes, TM_ALIGNMENT)};
    if (new_rows)
        move_rows(&pool->tlsf, (struct tm_tlsf_row *)(piece + 1), new_rows);
    tm_tlsf_add(&pool->tlsf, run);
    tm_annotate_hide(run.first - TM_TAG_BYTES, (size_t)(run.sentinel - run.first) + TM_TAG_BYTES);

    if (!pool->pieces || run.first < pool->extent.first)
        pool->extent.first = run.first;
    if (!pool->pieces || run.sentinel > pool->extent.sentinel)
        pool->extent.sentinel = run.sentinel;
    *piece = (struct piece){.next = pool->pieces, .run = run};
    piece->seal = seal_piece(piece);
    pool->pieces = piece;
    pool->seal = seal_pool(pool);
    return true;
}

tm_pool *tm_pool_create(void *memory, size_t bytes) {
    if (!is_range(memory, bytes) || bytes < sizeof(tm_pool) + TM_ALIGNMENT)
        return NULL;
    tm_pool *pool = (tm_pool *)tm_align_up(memory, _Alignof(tm_pool));
    tm_annotate_show(pool, sizeof *pool);
    *pool = (tm_pool){.tlsf.key = tm_tlsf_key(mix(TM_TAG_SALT, pool))};
    size_t left = bytes - (size_t)((char *)(pool + 1) - (char *)memory);
    return tm_pool_add(pool, pool + 1, left) ? pool : NULL;
}

void *tm_pool_aligned_alloc(tm_pool *pool, size_t alignment, size_t size) {
    TM_UNCHECKED;
    if (!tm_is_power_of_two(alignment) || alignment > TM_BLOCK_MAX || size > TM_BLOCK_MAX)
        return NULL;
    char *hole = tm_tlsf_find(&pool->tlsf, tm_block_size_for(size), alignment);
    if (!hole)
        return NULL;
    char *block = tm_tlsf_place(hole, alignment);
    tm_tlsf_take(&pool->tlsf, hole, block, tm_block_size_for(size), 0);
    tm_annotate_fresh(block, size);
    return block;
}

void *tm_pool_alloc(tm_pool *pool, size_t size) {
    return tm_pool_aligned_alloc(pool, TM_ALIGNMENT, size);
}

size_t tm_pool_usable_size(const tm_pool *pool, const void *block) {
    TM_UNCHECKED;
    if (!block)
        return 0;
    size_t usable = tm_run_check_used(pool->extent, block) - TM_TAG_BYTES;
    tm_annotate_show(block, usable);
    return usable;
}

void tm_pool_free(tm_pool *pool, void *block) {
    TM_UNCHECKED;
    if (!block)
        return;
    tm_annotate_hide(block, tm_run_check_used(pool->extent, block) - TM_TAG_BYTES);
    tm_tlsf_release(&pool->tlsf, pool->extent, block);
}

static bool resize_in_place(tm_pool *pool, char *block, size_t size) {
    TM_UNCHECKED;
    if (size <= tm_block_size(block)) {
        char *rest = tm_tlsf_split(block, size);
        if (rest)
            tm_tlsf_release(&pool->tlsf, pool->extent, rest);
        return true;
    }
    if (!tm_tlsf_can_grow(pool->extent, block, size))
        return false;
    tm_tlsf_grow(&pool->tlsf, block, size);
    return true;
}

void *tm_pool_realloc(tm_pool *pool, void *block, size_t size) {
    if (!block)
        return tm_pool_alloc(pool, size);
    if (!size) {
        tm_pool_free(pool, block);
        return NULL;
    }
    size_t old_size = tm_pool_usable_size(pool, block);
    if (size <= TM_BLOCK_MAX && resize_in_place(pool, block, tm_block_size_for(size))) {
        tm_annotate_hide(block, old_size);
        tm_annotate_show(block, size);
        return block;
    }
    void *moved = tm_pool_alloc(pool, size);
    if (moved) {
        __builtin_memcpy(moved, block, old_size);
        tm_pool_free(pool, block);
    }
    return moved;
}

bool tm_pool_walk(const tm_pool *pool, tm_pool_visitor *visit, void *context) {
    TM_UNCHECKED;
    for (const struct piece *piece = pool->pieces; piece; piece = piece->next)
        for (char *at = piece->run.first; at != piece->run.sentinel; at += tm_block_size(at))
            if (!tm_run_holds(piece->run, at) ||
                !visit(at, tm_block_usable(at), !tm_block_is_free(at), context))
                return false;
    return true;
}

static bool count_block(void *block, size_t size, bool used, void *context) {
    (void)block;
    tm_pool_stats *stats = context;
    if (used) {
        stats->used_bytes += size;
        stats->used_blocks++;
    } else {
        stats->free_bytes += size;
        stats->free_blocks++;
        stats->largest_free = tm_max(stats->largest_free, size);
    }
    return true;
}

bool tm_pool_get_stats(const tm_pool *pool, tm_pool_stats *stats, size_t stats_size) {
    tm_pool_stats all = {0};
    bool whole = tm_pool_walk(pool, count_block, &all);
    __builtin_memset(stats, 0, stats_size);
    __builtin_memcpy(stats, &all, tm_min(stats_size, sizeof all));
    return whole;
}

static bool pool_holds(const void *pool, const char *block) {
    for (const struct piece *piece = ((const tm_pool *)pool)->pieces; piece; piece = piece->next)
        if (tm_run_holds(piece->run, block))
            return true;
    return false;
}

bool tm_pool_verify(const tm_pool *pool) {
    TM_UNCHECKED;
    if (!pool || pool->seal != seal_pool(pool))
        return false;
    struct tm_tlsf_tally tally = {0};
    for (const struct piece *piece = pool->pieces; piece; piece = piece->next)
        if (piece->seal != seal_piece(piece) || !tm_tlsf_verify_run(piece->run, &tally))
            return false;
    return tm_tlsf_verify_lists(&pool->tlsf, tally, pool_holds, pool);
}
