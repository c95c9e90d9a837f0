/* region.c: the chunks behind a region, its marks and its clean-ups.
 *
 * Chunks lie in two trails: one that small blocks are bumped out of, and one with a chunk for each
 * large block, so that those neither waste a chunk's rest nor inflate the small chunks. A trail is
 * in use up to its current chunk and spare beyond it, so going back only moves a pointer.
 *
 * Under a memory checker the room is always empty, which brings every allocation here. */
#include "tmmalloc/region.h"

#include "os/text.h"
#include "pool/annotate.h"
#include "pool/block.h"
#include "tmmalloc.h"

#include <errno.h>

#define CHUNK_FIRST TM_KIB
#define CHUNK_MOST (64 * TM_KIB)
#define LARGE (CHUNK_MOST / 4)

struct chunk {
    _Alignas(TM_ALIGNMENT) struct chunk *next;
    size_t bytes; /* after this header; a multiple of TM_ALIGNMENT */
};

struct trail {
    struct chunk origin; /* has no bytes, and leads to the first that has */
    struct chunk *current;
};

/* Lives in the region. */
struct cleanup {
    struct cleanup *earlier;
    void (*run)(void *argument);
    void *argument;
};

struct tm_region {
    struct tm_region_room room; /* within small.current */
    struct trail small, large;
    struct cleanup *cleanups;
    uintptr_t stamp; /* differs between regions, and changes at each reset */
    tm_heap *heap;
};

enum { MARK_SMALL, MARK_NEXT, MARK_LARGE, MARK_CLEANUPS }; /* a mark's places */

static void *fail(int error) {
    errno = error;
    return NULL;
}

static char *start_of(struct chunk *chunk) { return (char *)(chunk + 1); }
static char *end_of(struct chunk *chunk) { return start_of(chunk) + chunk->bytes; }

static void bump_to(tm_region *region, char *next) {
    region->room.next = next;
    region->room.end = TM_ANNOTATED ? next : end_of(region->small.current);
}

tm_region *tm_region_create_in(tm_heap *heap) {
    tm_region *region = tm_heap_alloc(heap, sizeof *region);
    if (!region)
        return NULL;
    *region = (tm_region){.small.current = &region->small.origin,
                          .large.current = &region->large.origin,
                          .stamp = (uintptr_t)region * TM_SCRAMBLE,
                          .heap = heap};
    bump_to(region, start_of(&region->small.origin));
    return region;
}

tm_region *tm_region_create(void) { return tm_region_create_in(NULL); }

/* Free the spare that follows chunk. Returns its bytes. */
static size_t drop_after(struct chunk *chunk) {
    struct chunk *spare = chunk->next;
    size_t bytes = spare->bytes;
    chunk->next = spare->next;
    tm_annotate_show(start_of(spare), bytes);
    tm_free(spare);
    return bytes;
}

/* Go on to a chunk of at least needed bytes: the next spare, or else a new one in its place. So a
 * trail is never longer than the most that was in use at once. */
static bool advance(tm_heap *heap, struct trail *trail, size_t needed, size_t wanted) {
    TM_STEP();
    struct chunk *current = trail->current;
    if (current->next && current->next->bytes >= needed) {
        trail->current = current->next;
        return true;
    }
    if (current->next)
        drop_after(current);
    size_t bytes = tm_max(needed, wanted);
    struct chunk *made = tm_heap_alloc(heap, sizeof *made + bytes);
    if (!made && bytes > needed) /* near a cap */
        made = tm_heap_alloc(heap, sizeof *made + (bytes = needed));
    if (!made)
        return false;
    *made = (struct chunk){.next = current->next, .bytes = bytes};
    tm_annotate_hide(start_of(made), bytes);
    trail->current = current->next = made;
    return true;
}

void *tm_region_alloc_slowly(tm_region *region, size_t alignment, size_t size) {
    if (!tm_is_power_of_two(alignment))
        return fail(EINVAL);
    if (size > PTRDIFF_MAX / 2 || alignment > PTRDIFF_MAX / 2)
        return fail(ENOMEM);
    size_t taken = TM_ANNOTATED ? tm_round_up(size + TM_REDZONE, TM_ALIGNMENT) : tm_max(size, 1);
    size_t padding = -(uintptr_t)region->room.next & (alignment - 1);
    /* Enough wherever a chunk starts. */
    size_t needed =
        tm_round_up(taken + (alignment - 1) / TM_ALIGNMENT * TM_ALIGNMENT, TM_ALIGNMENT);
    char *block;
    if (padding + taken <= (size_t)(end_of(region->small.current) - region->room.next)) {
        block = region->room.next + padding;
        bump_to(region, block + taken);
    } else if (needed > LARGE) {
        if (!advance(region->heap, &region->large, needed, 0))
            return NULL;
        block = tm_align_up(start_of(region->large.current), alignment);
    } else {
        size_t doubled =
            tm_max(2 * (sizeof(struct chunk) + region->small.current->bytes), CHUNK_FIRST);
        if (!advance(region->heap, &region->small, needed,
                     tm_min(doubled, CHUNK_MOST) - sizeof(struct chunk)))
            return NULL;
        block = tm_align_up(start_of(region->small.current), alignment);
        bump_to(region, block + taken);
    }
    tm_annotate_fresh(block, size);
    return block;
}

bool tm_region_add_cleanup(tm_region *region, void (*cleanup)(void *argument), void *argument) {
    struct cleanup *added =
        cleanup ? tm_region_aligned_alloc(region, _Alignof(struct cleanup), sizeof *added)
                : fail(EINVAL);
    if (!added)
        return false;
    *added = (struct cleanup){region->cleanups, cleanup, argument};
    region->cleanups = added;
    return true;
}

/* Make chunk the current one again, in use up to next. */
static void retreat(struct trail *trail, struct chunk *chunk, char *next) {
    if (TM_ANNOTATED) {
        tm_annotate_hide(next, (size_t)(end_of(chunk) - next));
        for (struct chunk *left = chunk; left != trail->current; left = left->next)
            tm_annotate_hide(start_of(left->next), left->next->bytes);
    }
    trail->current = chunk;
}

static void go_back(tm_region *region, void *const places[]) {
    while (region->cleanups != places[MARK_CLEANUPS]) {
        struct cleanup *cleanup = region->cleanups;
        if (!cleanup)
            tm_fatal("region %p has been rewound past this mark already", (void *)region);
        region->cleanups = cleanup->earlier;
        cleanup->run(cleanup->argument);
    }
    retreat(&region->small, places[MARK_SMALL], places[MARK_NEXT]);
    retreat(&region->large, places[MARK_LARGE], end_of(places[MARK_LARGE]));
    bump_to(region, places[MARK_NEXT]);
}

tm_region_mark tm_region_get_mark(const tm_region *region) {
    return (tm_region_mark){.places = {[MARK_SMALL] = region->small.current,
                                       [MARK_NEXT] = region->room.next,
                                       [MARK_LARGE] = region->large.current,
                                       [MARK_CLEANUPS] = region->cleanups},
                            .stamp = region->stamp};
}

void tm_region_rewind(tm_region *region, tm_region_mark mark) {
    if (mark.stamp != region->stamp)
        tm_fatal("invalid mark for region %p: it is another region's, or from before a reset",
                 (void *)region);
    go_back(region, mark.places);
}

void tm_region_reset(tm_region *region) {
    go_back(region, (void *[]){[MARK_SMALL] = &region->small.origin,
                               [MARK_NEXT] = start_of(&region->small.origin),
                               [MARK_LARGE] = &region->large.origin,
                               [MARK_CLEANUPS] = NULL});
    region->stamp++;
}

size_t tm_region_trim(tm_region *region) {
    size_t bytes = 0;
    while (region->small.current->next)
        bytes += drop_after(region->small.current);
    while (region->large.current->next)
        bytes += drop_after(region->large.current);
    return bytes;
}

void tm_region_destroy(tm_region *region) {
    if (!region)
        return;
    tm_region_reset(region);
    tm_region_trim(region);
    tm_free(region);
}
