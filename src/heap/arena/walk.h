/* walk.h: going over a heap's live blocks, and checking its invariants. Both are bulk work, and
 * hold one arena at a time, so no other thread waits for them. */
#ifndef TM_ARENA_WALK_H
#define TM_ARENA_WALK_H

#include "heap/arena/arena.h"

struct tm_live {
    char *block;
    size_t usable;     /* as tm_identify() gives it */
    enum tm_type type; /* never TM_INTERNAL */
};

/* Return false to stop. It runs with the block's arena locked, and so may allocate and free: the
 * first is served by a cache or another arena, and the second ends in a cache or a pending list.
 * A block that is allocated or freed during the walk may be visited or not. One that another thread
 * frees stays mapped until the visitor returns. */
typedef bool tm_live_visitor(const struct tm_live *live, void *context);

enum tm_walk_end {
    TM_WALK_DONE,
    TM_WALK_STOPPED, /* by the visitor */
    TM_WALK_BUSY,    /* done, but for an arena that stayed busy, as under a walk within a walk */
    TM_WALK_DAMAGED, /* stopped at a smashed tag */
};

/* Visit each live block of heap once, leaving out the arenas that a fork has frozen. With
 * only_counted, visit the counted objects alone, and pass over other slabs in one step. */
enum tm_walk_end tm_walk_live(struct tm_heap *heap, bool only_counted, tm_live_visitor *visit,
                              void *context);

/* NULL if all invariants hold in the heap's arenas. Otherwise words
 * for the first that does not, and its place in *where. Busy and frozen arenas are left out. */
const char *tm_arenas_find_damage(struct tm_heap *heap, const void **where);

#endif
