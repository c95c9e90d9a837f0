/* cascade.c: close and free dead objects, a step at a time.
 *
 * Nothing here recurses or allocates: a dead object is its own entry in the list of work. A bare
 * object takes one step. Any other is opened, and stays so until all its references are released,
 * so one cursor serves the whole cascade. */
#include "rc/cascade.h"

#include "heap/counted.h"
#include "rc/check.h"
#include "rc/count.h"
#include "rc/memory.h"

TM_THREAD_LOCAL struct tm_rc_self tm_rc_self;

static void require_no_reference(void *object) {
    if (TM_UNLIKELY(TM_RC_GET(tm_rc_header(object)->count) != TM_RC_CLOSING))
        tm_rc_fault("close kept a reference to dying object", object);
}

void tm_cascade_close(void *object, const struct tm_rc_shape *shape) {
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_CLOSING);
    if (shape->close) {
        shape->close(object);
        require_no_reference(object);
    }
}

/* Objects of any shape ------------------------------------------------------------------------- */

/* Release at most `most` references. True if there may be more. */
TM_INLINE bool release_some(struct tm_cascade *cascade, void *object, struct tm_rc_cursor *cursor,
                            size_t most) {
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    for (void *ref; most; most--) {
        if (!tm_rc_next_ref(object, shape, cursor, &ref))
            return false;
        if (ref && TM_UNLIKELY(tm_rc_checking()))
            tm_rc_verify("release", ref);
        if (ref && tm_rc_drop(ref))
            tm_cascade_add(cascade, ref);
    }
    const tm_rc_type *type = shape->type;
    size_t items = type->flags & TM_RC_REF_ITEMS ? tm_rc_items(object, shape) : 0;
    return type->next_ref || cursor->index < type->ref_count + items;
}

void tm_cascade_release_refs(struct tm_cascade *cascade, void *object) {
    release_some(cascade, object, &(struct tm_rc_cursor){0}, SIZE_MAX);
}

/* Acquire: pairs with the release that ends a borrow. */
static bool is_borrowed(const void *object) {
    return __atomic_load_n(tm_rc_holds(object), __ATOMIC_ACQUIRE) != 0;
}

void tm_cascade_finish(struct tm_cascade *cascade, void *object) {
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    if (shape->type->dispose)
        shape->type->dispose(object);
    require_no_reference(object);
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_DEAD);
    if (shape->type->flags & TM_RC_WEAK) {
        tm_rc_weak_release(object);
    } else if (shape->type->flags & TM_RC_OWNED && is_borrowed(object)) {
        tm_rc_link(object, cascade->borrowed, __ATOMIC_RELAXED);
        cascade->borrowed = object;
        cascade->objects++;
    } else {
        tm_rc_free(object, shape);
    }
}

static TM_NOINLINE void step(struct tm_cascade *cascade) {
    TM_STEP();
    if (!cascade->open && !cascade->dead) {
        void *object = tm_rc_take(&cascade->borrowed);
        if (is_borrowed(object))
            tm_rc_fault("a borrow outlives the owner of object", object);
        tm_rc_free(object, tm_rc_shape_of(object));
        cascade->objects--;
        return;
    }
    if (!cascade->open) {
        cascade->open = tm_rc_take(&cascade->dead);
        cascade->cursor = (struct tm_rc_cursor){0};
        const struct tm_rc_shape *shape = tm_rc_shape_of(cascade->open);
        if (!shape)
            tm_rc_refuse("release", cascade->open);
        tm_cascade_close(cascade->open, shape);
    }
    if (!release_some(cascade, cascade->open, &cascade->cursor, TM_RC_STEP_REFS)) {
        tm_cascade_finish(cascade, cascade->open);
        cascade->open = NULL;
        cascade->objects--;
    }
}

/* Bare objects --------------------------------------------------------------------------------- */

/* Returns the first child that died, which is in no list. */
TM_INLINE void *release_bare_refs(struct tm_cascade *cascade, void *object, uint64_t mask) {
    void *first = NULL;
    for (; mask; mask &= mask - 1) {
        void *ref = ((tm_rc_ref *)object)[__builtin_ctzll(mask)];
        if (!ref || !tm_rc_drop(ref))
            continue;
        if (first) {
            tm_cascade_add(cascade, ref);
        } else {
            TM_RC_SET(tm_rc_header(ref)->count, TM_RC_DEAD);
            first = ref;
        }
    }
    return first;
}

TM_INLINE void free_bare(void *object, const struct tm_rc_shape *shape, struct tm_bin *bin) {
    uint32_t count = tm_bin_count(bin);
    if (TM_UNLIKELY(count == bin->capacity)) {
        tm_rc_free(object, shape);
        return;
    }
    bin->slots[count] = tm_rc_header(object);
    tm_bin_set_count(bin, count + 1);
    *(tm_mark *)tm_rc_header(object) = 0;
    *(tm_mark *)object = TM_RC_EPITAPH | shape->index;
}

/* Do steps for as long as the dead objects have this shape. Going straight on to a child, with the
 * shape and the bin at hand, is what makes a cascade fast. */
static size_t run_bare(struct tm_cascade *cascade, const struct tm_rc_shape *shape, size_t steps) {
    struct tm_bin *bin = &tm_self.cache->bins[shape->bare_class];
    const uint64_t mask = shape->ref_mask;
    const uint16_t index = shape->index;
    void *object = NULL;
    for (; steps; steps--) {
        if (!object) {
            if (!cascade->dead)
                break;
            object = tm_rc_take(&cascade->dead);
            cascade->objects--;
        }
        if (TM_RC_GET(tm_rc_header(object)->type) != index)
            break;
        TM_STEP();
        if (shape->close)
            tm_cascade_close(object, shape);
        void *child = release_bare_refs(cascade, object, mask);
        free_bare(object, shape, bin);
        object = child;
    }
    if (object)
        tm_cascade_add(cascade, object);
    return steps;
}

size_t tm_cascade_run(struct tm_cascade *cascade, size_t steps) {
    struct tm_cascade *outer = tm_rc_self.running;
    tm_rc_self.running = cascade;
    bool quick = !TM_ANNOTATED && tm_self.cache && !tm_rc_checking();
    while (steps && cascade->objects) {
        const struct tm_rc_shape *shape =
            quick && !cascade->open && cascade->dead ? tm_rc_shape_of(cascade->dead) : NULL;
        if (shape && shape->bare_class) {
            steps = run_bare(cascade, shape, steps);
        } else {
            step(cascade);
            steps--;
        }
    }
    tm_rc_self.running = outer;
    return steps;
}
