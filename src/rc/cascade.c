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

/* Bare objects without a close ----------------------------------------------------------------- */

/* No callback can see the order of these steps, so a reference may wait its turn on a small stack.
 * Its object is then first touched when it is about to be freed, as under recursion. */
enum { STACK_REFS = 64 };

static TM_NOINLINE void release_all(struct tm_cascade *cascade, void **refs, void **end) {
    for (; refs != end; refs++)
        if (tm_rc_drop(*refs))
            tm_cascade_add(cascade, *refs);
}

/* Whether an object has this shape and a plain count of 1. */
TM_INLINE bool is_as_new(const void *object, uint64_t first_word) {
    return __atomic_load_n((const tm_mark *)tm_rc_header(object), __ATOMIC_RELAXED) == first_word;
}

/* The references that wait their turn. */
struct stack {
    void **top;
    void *refs[STACK_REFS + TM_RC_STEP_REFS];
};

/* Free up to *steps objects into slots, starting with a dead one and going on to the descendants of
 * its shape that die with it. Returns the next of those, or NULL, and in *steps how many it freed.
 */
TM_INLINE void *free_into(void **slots, size_t *steps, void *object, struct stack *stack,
                          struct tm_cascade *cascade, const struct tm_rc_shape *shape,
                          size_t ref_count) {
    const uint64_t first_word = shape->first_word, epitaph = TM_RC_EPITAPH | shape->index;
    const size_t first = shape->ref_offsets[0], second = shape->ref_offsets[1];
    void **slot = slots, **const end = slots + *steps, **top = stack->top;
    do {
        TM_STEP();
        void *next = NULL;
        for (size_t i = 0; i < ref_count; i++) {
            size_t offset = i == 0 ? first : i == 1 ? second : shape->ref_offsets[i];
            if (next)
                *top++ = next;
            next = *(tm_rc_ref *)((char *)object + offset);
        }
        *slot++ = tm_rc_header(object);
        *(tm_mark *)tm_rc_header(object) = 0;
        *(tm_mark *)object = epitaph;
        if (ref_count > 1 && TM_UNLIKELY(top >= stack->refs + STACK_REFS)) {
            release_all(cascade, stack->refs, top);
            top = stack->refs;
        }
        for (object = next; !object || TM_UNLIKELY(!is_as_new(object, first_word));) {
            if (object && tm_rc_drop(object))
                tm_cascade_add(cascade, object);
            if (ref_count < 2 || top == stack->refs) {
                object = NULL;
                goto done;
            }
            object = *--top;
        }
    } while (slot != end);
done:
    stack->top = top;
    *steps = (size_t)(slot - slots);
    return object;
}

/* With the number of references a constant, the loop keeps all that it needs in registers. */
static TM_NOINLINE void *free_run(void **slots, size_t *steps, void *object, struct stack *stack,
                                  struct tm_cascade *cascade, const struct tm_rc_shape *shape) {
    size_t ref_count = shape->type->ref_count;
    if (ref_count == 1)
        return free_into(slots, steps, object, stack, cascade, shape, 1);
    if (ref_count == 2)
        return free_into(slots, steps, object, stack, cascade, shape, 2);
    return free_into(slots, steps, object, stack, cascade, shape, ref_count);
}

/* Do steps from the first dead object on, which has this shape. Returns how many are left over. */
static size_t run_bare(struct tm_cascade *cascade, const struct tm_rc_shape *shape, size_t steps) {
    struct tm_bin *bin = &tm_self.cache->bins[shape->bare_class];
    struct stack stack;
    stack.top = stack.refs;
    void *object = tm_rc_take(&cascade->dead);
    cascade->objects--;
    while (object && steps) {
        uint32_t count = tm_bin_count(bin);
        size_t freed = tm_min(steps, bin->capacity - count);
        if (TM_LIKELY(freed)) {
            object = free_run(bin->slots + count, &freed, object, &stack, cascade, shape);
            tm_bin_set_count(bin, count + (uint32_t)freed);
        } else { /* the heap makes room in the bin */
            void *block;
            freed = 1;
            object = free_run(&block, &freed, object, &stack, cascade, shape);
            tm_counted_free(block, shape->bytes);
        }
        steps -= freed;
    }
    if (object) {
        tm_cascade_add(cascade, object);
        release_all(cascade, stack.refs, stack.top);
    }
    return steps;
}

/* A bare object with a close needs no cursor either. */
static void step_bare(struct tm_cascade *cascade, const struct tm_rc_shape *shape) {
    TM_STEP();
    void *object = tm_rc_take(&cascade->dead);
    cascade->objects--;
    tm_cascade_close(object, shape);
    for (size_t i = 0; i < shape->type->ref_count; i++) {
        void *ref = *(tm_rc_ref *)((char *)object + shape->ref_offsets[i]);
        if (ref && tm_rc_drop(ref))
            tm_cascade_add(cascade, ref);
    }
    *(tm_mark *)object = TM_RC_EPITAPH | shape->index;
    tm_counted_free(tm_rc_header(object), shape->bytes);
}

size_t tm_cascade_run(struct tm_cascade *cascade, size_t steps) {
    struct tm_cascade *outer = tm_rc_self.running;
    tm_rc_self.running = cascade;
    bool quick = !TM_ANNOTATED && tm_self.cache && !tm_rc_checking();
    while (steps && cascade->objects) {
        const struct tm_rc_shape *shape =
            quick && !cascade->open && cascade->dead ? tm_rc_shape_of(cascade->dead) : NULL;
        if (!shape || !shape->bare_class) {
            step(cascade);
            steps--;
        } else if (shape->close) {
            step_bare(cascade, shape);
            steps--;
        } else {
            steps = run_bare(cascade, shape, steps);
        }
    }
    tm_rc_self.running = outer;
    return steps;
}
