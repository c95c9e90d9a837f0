/* inspect.c: the public walk and check, over heap/walk.h. */
#include "tmmalloc/inspect.h"

#include "heap/arena/walk.h"
#include "heap/hooks.h"
#include "inspect/trailer.h"
#include "lifetime/separate.h"
#include "os/text.h"
#include "pool/annotate.h"

#include <errno.h>

struct caller {
    tm_visitor *visit;
    void *context;
};

static bool pass_on(const struct tm_live *live, void *context) {
    const struct caller *caller = context;
    if (live->type == TM_WATCHED && tm_trailer_says_freed(live->block, live->usable))
        return true;
    size_t size = live->type == TM_WATCHED
                      ? tm_current_watcher()->usable_size(live->block, live->usable)
                      : live->usable;
    tm_annotate_show(live->block, size);
    return caller->visit(live->block, size, live->type == TM_COUNTED, caller->context);
}

bool tm_walk(struct tm_heap *heap, tm_visitor *visit, void *context) {
    enum tm_walk_end end =
        tm_walk_live(tm_heap_or_process(heap), false, pass_on, &(struct caller){visit, context});
    if (end != TM_WALK_DONE)
        errno = end == TM_WALK_STOPPED ? ECANCELED : end == TM_WALK_BUSY ? EBUSY : EFAULT;
    return end == TM_WALK_DONE;
}

bool tm_verify(struct tm_heap *heap) {
    const void *where;
    const char *damage =
        !heap && tm_self.cache ? tm_cache_find_damage(tm_self.cache, &where) : NULL;
    if (!damage)
        damage = tm_arenas_find_damage(tm_heap_or_process(heap), &where);
    if (damage)
        tm_warn("the heap is damaged: %s, at %p", damage, where);
    return !damage;
}
