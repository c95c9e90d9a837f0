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
#include "rc/turns.h"

TM_THREAD_LOCAL struct tm_rc_self tm_rc_self;

static void require_no_reference(void *object) {
    if (TM_UNLIKELY(TM_RC_GET(tm_rc_header(object)->count) != TM_RC_CLOSING))
        tm_rc_fault("close kept a reference to dying object", object);
}

TM_INLINE void call_close(void *object, const struct tm_rc_shape *shape) {
    struct tm_close_frame *outer = tm_rc_self.closing;
    struct tm_close_frame frame = {shape, outer,
                                   outer ? outer->stack : (uintptr_t)__builtin_frame_address(0)};
    tm_rc_self.closing = &frame;
    shape->type.close(object);
    tm_rc_self.closing = outer;
}

void tm_cascade_call_close(void *object, const struct tm_rc_shape *shape) {
    call_close(object, shape);
}

void tm_cascade_close(void *object, const struct tm_rc_shape *shape) {
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_CLOSING);
    if (shape->type.close) {
        call_close(object, shape);
        require_no_reference(object);
    }
}

/* Objects of any shape ------------------------------------------------------------------------- */

TM_INLINE void release_ref(struct tm_cascade *cascade, void *ref) {
    if (ref && TM_UNLIKELY(tm_rc_checking()))
        tm_rc_verify("release", ref);
    if (ref && tm_rc_drop(ref))
        tm_cascade_add(cascade, ref);
}

bool tm_cascade_release_some(struct tm_run_frame *run, void *object, struct tm_rc_cursor *cursor) {
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    const tm_rc_type *type = &shape->type;
    if (!shape->has_refs || type->flags & TM_RC_DESTRUCTOR)
        return false;
    size_t items = type->flags & TM_RC_REF_ITEMS ? tm_rc_items(object, shape) : 0;
    size_t listed = type->ref_count + items;
    if (cursor->index >= type->ref_count && cursor->index + TM_RC_STEP_REFS <= listed) {
        const tm_rc_ref *item = (tm_rc_ref *)((char *)object + type->size);
        item += cursor->index - type->ref_count;
        cursor->index += TM_RC_STEP_REFS;
        for (size_t i = 0, mask = shape->tag_mask; i < TM_RC_STEP_REFS; i++)
            release_ref(run->cascade, tm_rc_untagged(item[i], mask));
    } else {
        for (size_t left = TM_RC_STEP_REFS; left; left--) {
            void *ref;
            if (!tm_rc_next_ref(object, shape, cursor, &ref))
                return false;
            release_ref(run->cascade, ref);
        }
    }
    return type->next_ref || cursor->index < listed;
}

/* Acquire: pairs with the release that ends a borrow or a weak reference. */
static uint32_t holds_on(const void *object) {
    return __atomic_load_n(tm_rc_holds(object), __ATOMIC_ACQUIRE);
}

void tm_cascade_finish(struct tm_run_frame *run, void *object) {
    struct tm_cascade *cascade = run->cascade;
    if (TM_UNLIKELY(run->spared)) {
        require_no_reference(object);
        tm_rc_link(object, *run->spared, __ATOMIC_RELAXED);
        *run->spared = object;
        return;
    }
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    if (shape->type.dispose)
        shape->type.dispose(object);
    require_no_reference(object);
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_DEAD);
    if (shape->type.flags & TM_RC_WEAK && holds_on(object) != 1) {
        tm_rc_weak_release(object);
    } else if (shape->type.flags & TM_RC_OWNED && holds_on(object)) {
        tm_rc_link(object, cascade->borrowed, __ATOMIC_RELAXED);
        cascade->borrowed = object;
        cascade->objects++;
    } else {
        tm_rc_free(object, shape);
    }
}

static TM_NOINLINE void step(struct tm_run_frame *run) {
    TM_STEP();
    struct tm_cascade *cascade = run->cascade;
    if (!cascade->open && !cascade->dead) {
        void *object = tm_rc_take(&cascade->borrowed);
        if (holds_on(object))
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
        /* What is left of the link must not look like marks. Release: as in tm_rc_link(). */
        __atomic_store_n(&tm_rc_header(cascade->open)->extra, 0, __ATOMIC_RELEASE);
        tm_cascade_close(cascade->open, shape);
    }
    if (!tm_cascade_release_some(run, cascade->open, &cascade->cursor)) {
        tm_cascade_finish(run, cascade->open);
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

/* Do steps from a dead object on, going on to the descendants of its shape that die with it.
 * Returns how many steps are left over. */
TM_INLINE size_t run_bare_as(struct tm_cascade *cascade, void *object,
                             const struct tm_rc_shape *shape, size_t steps, size_t ref_count,
                             uintptr_t tag_mask) {
    const uint64_t first_word = shape->first_word, epitaph = TM_RC_EPITAPH | shape->index;
    const size_t first = shape->ref_offsets[0], second = shape->ref_offsets[1];
    const size_t size_class = shape->bare_class;
    struct tm_cache *const cache = tm_self.cache;
    void *stack[STACK_REFS + TM_RC_STEP_REFS], **top = stack;
    do {
        TM_STEP();
        void *next = NULL;
        for (size_t i = 0; i < ref_count; i++) {
            size_t offset = i == 0 ? first : i == 1 ? second : shape->ref_offsets[i];
            if (next)
                *top++ = next;
            next = tm_rc_untagged(*(tm_rc_ref *)((char *)object + offset), tag_mask);
        }
        *(tm_mark *)tm_rc_header(object) = 0;
        *(tm_mark *)object = epitaph;
        if (TM_LIKELY(tm_magazine_space(cache, size_class)))
            tm_magazine_push(cache, size_class, tm_rc_header(object));
        else
            tm_release_to_class(tm_rc_header(object), (unsigned)size_class);
        if (ref_count > 1 && TM_UNLIKELY(top >= stack + STACK_REFS)) {
            release_all(cascade, stack, top);
            top = stack;
        }
        for (object = next; !object || TM_UNLIKELY(!is_as_new(object, first_word));) {
            if (object && tm_rc_drop(object))
                tm_cascade_add(cascade, object);
            if (ref_count < 2 || top == stack)
                return steps - 1;
            object = *--top;
        }
    } while (--steps);
    tm_cascade_add(cascade, object);
    release_all(cascade, stack, top);
    return 0;
}

/* With the number of references a constant, the loop keeps all that it needs in registers. */
static TM_NOINLINE size_t run_bare(struct tm_cascade *cascade, void *object,
                                   const struct tm_rc_shape *shape, size_t steps) {
    size_t ref_count = shape->type.ref_count;
    uintptr_t mask = shape->tag_mask;
    if (ref_count == 1)
        return mask ? run_bare_as(cascade, object, shape, steps, 1, TM_RC_TAG_MASK)
                    : run_bare_as(cascade, object, shape, steps, 1, 0);
    if (ref_count == 2)
        return mask ? run_bare_as(cascade, object, shape, steps, 2, TM_RC_TAG_MASK)
                    : run_bare_as(cascade, object, shape, steps, 2, 0);
    return run_bare_as(cascade, object, shape, steps, ref_count, mask);
}

/* A bare object with a close needs no cursor either. */
static void step_bare(struct tm_cascade *cascade, const struct tm_rc_shape *shape) {
    TM_STEP();
    void *object = tm_rc_take(&cascade->dead);
    cascade->objects--;
    tm_cascade_close(object, shape);
    for (size_t i = 0; i < shape->type.ref_count; i++) {
        void *ref = tm_rc_bare_ref(object, shape, i);
        if (ref && tm_rc_drop(ref))
            tm_cascade_add(cascade, ref);
    }
    *(tm_mark *)object = TM_RC_EPITAPH | shape->index;
    tm_counted_free(tm_rc_header(object), shape->bytes);
}

/* Runs ----------------------------------------------------------------------------------------- */

void tm_cascade_work(struct tm_run_frame *run) {
    struct tm_cascade *cascade = run->cascade;
    bool quick = tm_cascade_may_be_quick() && !run->spared;
    while (run->steps && cascade->objects) {
        const struct tm_rc_shape *shape =
            quick && !cascade->open && cascade->dead ? tm_rc_shape_of(cascade->dead) : NULL;
        if (!shape || !shape->bare_class) {
            run->steps--;
            step(run);
        } else if (shape->type.close) {
            run->steps--;
            step_bare(cascade, shape);
        } else {
            cascade->objects--;
            run->steps = run_bare(cascade, tm_rc_take(&cascade->dead), shape, run->steps);
        }
    }
}

void tm_cascade_run_bare(void *object, const struct tm_rc_shape *shape) {
    struct tm_cascade rest = {0};
    run_bare(&rest, object, shape, SIZE_MAX);
    if (rest.objects)
        tm_cascade_run(&rest, SIZE_MAX);
}

/* Inlined, it makes gcc 14 warn that run outlives its frame. */
TM_NOINLINE bool tm_cascade_enter(struct tm_run_frame *run, struct tm_cascade *cascade,
                                  size_t steps) {
    run->is_giver = cascade->gives;
    if (TM_UNLIKELY(run->is_giver) && !tm_turn_try(TM_ROLE_GIVER))
        return false;
    run->cascade = cascade;
    run->steps = steps;
    run->outer = tm_rc_self.running;
    run->spared = NULL;
    run->of_queue = false;
    tm_rc_self.running = run;
    tm_route_park(&run->route);
    return true;
}

void tm_cascade_leave(struct tm_run_frame *run) {
    tm_route_resume(&run->route);
    tm_rc_self.running = run->outer;
    if (TM_UNLIKELY(run->is_giver)) {
        run->cascade->gives = run->cascade->objects != 0;
        tm_turn_end(TM_ROLE_GIVER);
    }
}

size_t tm_cascade_run(struct tm_cascade *cascade, size_t steps) {
    struct tm_run_frame run;
    if (!steps || !cascade->objects || !tm_cascade_enter(&run, cascade, steps))
        return steps;
    tm_cascade_work(&run);
    tm_cascade_leave(&run);
    return run.steps;
}

/* A run that is under way cannot stop, and need not: the taker has yet to begin on this object. */
bool tm_cascade_start_giving(const struct tm_cascade *taker) {
    bool any = tm_rc_self.backlog.objects != 0;
    tm_rc_self.backlog.gives |= any;
    for (struct tm_run_frame *run = tm_rc_self.running; run; run = run->outer) {
        if (run->cascade == taker)
            continue;
        if (!run->is_giver)
            tm_turn_seize(TM_ROLE_GIVER);
        any = run->is_giver = run->cascade->gives = true;
    }
    return any;
}
