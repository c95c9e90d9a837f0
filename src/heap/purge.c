/* purge.c: the sweep, and the bulk version of it. */
#include "heap/purge.h"

#include "heap/arena.h"
#include "heap/huge.h"
#include "heap/pages.h"
#include "heap/segment.h"
#include "heap/slab.h"
#include "options/options.h"

/* Less idle memory than this is not worth a system call. */
#define IDLE_KEPT (128 * TM_KIB)

enum { SWEEP_TURNS = 64 };

static bool sweep_is_due(struct tm_arena *arena, uint64_t now_ms) {
    size_t delay = tm_option(purge_delay);
    return delay != TM_NEVER &&
           (tm_read(&arena->has_grown) || (size_t)now_ms - tm_read(&arena->swept_at) >= delay);
}

static bool has_much_to_give(const struct tm_arena *arena) {
    return tm_read(&arena->idle) > IDLE_KEPT || tm_slab_many_sparse(arena);
}

bool tm_purge_is_due(struct tm_arena *arena, uint64_t now_ms) {
    if (tm_read(&arena->dying_bytes) || tm_handoff_count(&arena->pending))
        return true;
    if (!sweep_is_due(arena, now_ms))
        return false;
    if (has_much_to_give(arena) || tm_read(&arena->has_grown))
        return true;
    /* Look again after a delay, and keep off the owner's cache lines till then. A race with the
     * lock's holder over this word only moves a sweep. */
    tm_write(&arena->swept_at, (size_t)now_ms);
    return false;
}

/* Move the sweep on by a word or a segment. True if that took a system call. */
static bool sweep_turn(struct tm_arena *arena) {
    TM_STEP();
    struct tm_segment *segment = arena->sweep_segment;
    if (segment->idle && arena->sweep_word < tm_pages_words(segment->bytes)) {
        if (tm_pages_purge(segment, arena->sweep_word, tm_option(purge_delay) != 0))
            return true;
        arena->sweep_word++;
        return false;
    }
    arena->sweep_segment = (struct tm_segment *)tm_ring_after(arena->segments, &segment->link);
    arena->sweep_word = 0;
    /* Once its pages are purged, unmapping a segment is quick. */
    return !segment->idle && !segment->pinned && tm_segment_release_if_empty(segment);
}

static void end_sweep(struct tm_arena *arena, uint64_t now_ms) {
    /* Only time lowers the mark. Otherwise a heap that goes up and down would purge, fault the same
     * pages in again, and take that for growth. */
    if (!tm_read(&arena->has_grown))
        arena->growth_mark =
            tm_min(arena->growth_mark, tm_pages_growth_mark(tm_read(&arena->committed)));
    tm_write(&arena->has_grown, 0);
    tm_write(&arena->swept_at, (size_t)now_ms);
}

bool tm_purge_step(struct tm_arena *arena, uint64_t now_ms) {
    if (tm_arena_drain(arena) || tm_huge_unmap_dying(arena, TM_PURGE_STEP))
        return true;
    if (!sweep_is_due(arena, now_ms))
        return false;
    if (!arena->sweep_segment) {
        if (tm_slab_many_sparse(arena) && !tm_read(&arena->has_grown))
            return tm_slab_dissolve_one(arena);
        arena->sweep_segment = (struct tm_segment *)arena->segments;
        arena->sweep_word = 0;
    }
    for (unsigned turn = 0; turn < SWEEP_TURNS && arena->sweep_segment; turn++)
        if (sweep_turn(arena))
            break;
    if (!arena->sweep_segment)
        end_sweep(arena, now_ms);
    return true;
}

void tm_purge_all(struct tm_arena *arena) {
    /* Counted, because other threads may push as fast as this one drains. */
    size_t batches = tm_handoff_count(&arena->pending) / TM_BATCH + 1;
    while (batches-- && tm_arena_drain(arena))
        continue;
    while (tm_huge_unmap_dying(arena, SIZE_MAX))
        continue;
    while (tm_slab_dissolve_one(arena))
        continue;
    for (struct tm_link *link = arena->segments, *next; link; link = next) {
        next = tm_ring_after(arena->segments, link);
        struct tm_segment *segment = (struct tm_segment *)link;
        if (segment->pinned || tm_segment_release_if_empty(segment))
            continue;
        for (size_t word = 0; segment->idle;)
            word += !tm_pages_purge(segment, word, false);
    }
}
