/* guess.c: the rounds of guess.h. */
#include "rc/cycles/guess.h"

#include "rc/check.h"

#include <string.h>

enum {
    MODULUS = 4093,        /* this and the one that is 2 less are primes */
    OBJECTS_PER_ENTRY = 4, /* so the stack takes 2 bytes an object, and overflows 4 times at most */
    KEPT_AT_OVERFLOW = 64, /* the newest entries, which carry on a long chain */
};
_Static_assert((int)MODULUS <= (int)TM_TALLIES, "a tally fits its bits");

static void begin_stage(struct tm_guess *guess, unsigned stage) {
    guess->stage = stage;
    guess->overflowed = false;
    tm_sweep_start(&guess->sweep, guess->places);
}

void tm_guess_start(struct tm_guess *guess, const struct tm_places *places) {
    guess->places = places;
    guess->modulus = guess->modulus == MODULUS ? MODULUS - 2 : MODULUS;
    guess->scanning = NULL;
    guess->stack.count = 0;
    if (!places)
        guess->met = guess->cleared = guess->closers = 0;
    guess->reset = guess->cleared;
    begin_stage(guess, places ? TM_RESETTING : TM_TALLYING);
}

static unsigned state_in(const char *block) {
    return tm_state_of(block + tm_rc_shape_in(block)->lead);
}

void tm_guess_resume(struct tm_guess *guess) {
    tm_sweep_forget_batch(&guess->sweep);
    guess->stale_below = guess->stack.count;
    /* Whatever has taken its place since is clear. */
    if (guess->scanning && !(tm_is_counted_block(guess->scanning) && state_in(guess->scanning)))
        guess->scanning = NULL;
}

/* Make a clear object a suspect, if this is a first round and it is in the search. */
TM_INLINE bool suspect(struct tm_guess *guess, void *object, const struct tm_rc_shape *shape,
                       unsigned tally) {
    if (TM_UNLIKELY(!shape))
        tm_rc_refuse("collection", object);
    if (guess->places || shape->type.flags & TM_RC_ACYCLIC)
        return false;
    tm_set_marks(object, TM_SUSPECT, tally);
    guess->met++;
    if (shape->type.close)
        guess->closers++;
    return true;
}

/* Objects often refer to their like. */
TM_INLINE const struct tm_rc_shape *shape_near(const void *object, const struct tm_rc_shape *like) {
    unsigned index = TM_RC_GET(tm_rc_header(object)->type);
    return TM_LIKELY(index == like->index) ? like : tm_rc_shape_at(index);
}

TM_INLINE void tally(struct tm_guess *guess, void *ref, const struct tm_rc_shape *from) {
    if (TM_UNLIKELY(tm_rc_checking()))
        tm_rc_verify("collection", ref);
    if (!tm_is_mortal(ref))
        return;
    unsigned more = tm_tally_of(ref) + 1;
    if (tm_marked_state(ref) == TM_CLEAR)
        suspect(guess, ref, shape_near(ref, from), 1);
    else
        tm_set_marks(ref, TM_SUSPECT, more == guess->modulus ? 0 : more);
}

static TM_NOINLINE uintptr_t *overflow(struct tm_guess *guess) {
    struct tm_pile *stack = &guess->stack;
    size_t from = stack->count - KEPT_AT_OVERFLOW;
    for (size_t i = 0; i < KEPT_AT_OVERFLOW; i++)
        *tm_pile_at(stack, i) = *tm_pile_at(stack, from + i);
    guess->stale_below -= tm_min(guess->stale_below, from);
    guess->overflowed = true;
    stack->count = KEPT_AT_OVERFLOW;
    return tm_pile_add(stack, 1);
}

TM_INLINE void reach(struct tm_guess *guess, void *ref, const struct tm_rc_shape *from) {
    if (tm_state_of(ref) != TM_SUSPECT)
        return;
    const struct tm_rc_shape *shape = shape_near(ref, from);
    if (!shape->has_refs) {
        tm_guess_clear(guess, ref, shape);
        return;
    }
    tm_set_marks(ref, TM_REACHED, 0);
    uintptr_t *entry =
        guess->stack.count < guess->stack_limit ? tm_pile_add(&guess->stack, 1) : NULL;
    *(entry ? entry : overflow(guess)) = (uintptr_t)ref - shape->lead;
}

/* The program may change a container between slices, and its cursor with it. */
TM_INLINE bool may_pause(const struct tm_rc_shape *shape, const struct tm_rc_cursor *cursor) {
    return shape->type.flags & TM_RC_RESUMABLE || !(cursor->custom[0] | cursor->custom[1]);
}

TM_INLINE void follow(struct tm_guess *guess, void *ref, const struct tm_rc_shape *from,
                      bool clearing) {
    if (ref && clearing)
        reach(guess, ref, from);
    else if (ref)
        tally(guess, ref, from);
}

/* Follow an object's references from cursor on. The first few are on the caller's step. */
static size_t scan_from(struct tm_guess *guess, char *block, const struct tm_rc_shape *shape,
                        struct tm_rc_cursor cursor, size_t steps) {
    char *object = block + shape->lead;
    bool clearing = guess->stage == TM_CLEARING;
    for (void *ref; tm_rc_next_ref(object, shape, &cursor, &ref);) {
        follow(guess, ref, shape, clearing);
        if (TM_LIKELY(cursor.index % TM_RC_STEP_REFS))
            continue;
        if (!steps && may_pause(shape, &cursor)) {
            guess->scanning = block;
            guess->cursor = cursor;
            return 0;
        }
        TM_STEP();
        steps -= steps != 0;
    }
    if (clearing)
        tm_guess_clear(guess, object, shape);
    return steps;
}

/* The same from the start. A bare object needs no cursor. */
TM_INLINE size_t scan(struct tm_guess *guess, char *block, const struct tm_rc_shape *shape,
                      size_t steps, bool clearing) {
    if (!shape->bare_class)
        return scan_from(guess, block, shape, (struct tm_rc_cursor){0}, steps);
    char *object = block + sizeof(struct tm_rc_header);
    for (size_t i = 0, count = shape->type.ref_count; i < count; i++)
        follow(guess, tm_rc_bare_ref(object, shape, i), shape, clearing);
    if (clearing)
        tm_guess_clear(guess, object, shape);
    return steps;
}

static size_t scan_on(struct tm_guess *guess, size_t steps) {
    TM_STEP();
    char *block = guess->scanning;
    guess->scanning = NULL;
    return scan_from(guess, block, tm_rc_shape_in(block), guess->cursor, steps - 1);
}

static size_t reset_some(struct tm_guess *guess, size_t steps) {
    for (; steps && !tm_sweep_is_over(&guess->sweep); steps--) {
        TM_STEP();
        char *block = tm_sweep_next(&guess->sweep);
        if (block && state_in(block) != TM_CLEAR) {
            tm_set_marks(block + tm_rc_shape_in(block)->lead, TM_SUSPECT, 0);
            guess->reset++;
        }
    }
    return steps;
}

static size_t tally_some(struct tm_guess *guess, size_t steps) {
    while (steps && !tm_sweep_is_over(&guess->sweep)) {
        TM_STEP();
        steps--;
        char *block = tm_sweep_next(&guess->sweep);
        if (!block)
            continue;
        const struct tm_rc_shape *shape = tm_sweep_shape(&guess->sweep, block);
        char *object = block + shape->lead;
        if (tm_is_mortal(object) &&
            (tm_marked_state(object) != TM_CLEAR || suspect(guess, object, shape, 0)) &&
            shape->has_refs)
            steps = scan(guess, block, shape, steps, false);
    }
    return steps;
}

TM_INLINE char *pop(struct tm_guess *guess) {
    size_t index = --guess->stack.count;
    char *block = (char *)*tm_pile_at(&guess->stack, index);
    if (TM_LIKELY(index >= guess->stale_below))
        return block;
    guess->stale_below = index;
    return tm_is_counted_block(block) ? block : NULL;
}

TM_INLINE bool is_held_from_outside(const struct tm_guess *guess, const void *object) {
    uint32_t count = tm_references_to(object);
    return (TM_LIKELY(count < guess->modulus) ? count : count % guess->modulus) !=
           tm_tally_of(object);
}

static size_t clear_some(struct tm_guess *guess, size_t steps) {
    while (steps && (guess->stack.count || !tm_sweep_is_over(&guess->sweep))) {
        TM_STEP();
        steps--;
        char *block = guess->stack.count ? pop(guess) : tm_sweep_next(&guess->sweep);
        if (!block)
            continue;
        const struct tm_rc_shape *shape = tm_sweep_shape(&guess->sweep, block);
        char *object = block + shape->lead;
        unsigned state = tm_state_of(object);
        if (state == TM_REACHED || (state == TM_SUSPECT && is_held_from_outside(guess, object))) {
            tm_set_marks(object, TM_REACHED, 0);
            steps = scan(guess, block, shape, steps, true);
        }
    }
    return steps;
}

bool tm_guess_work(struct tm_guess *guess, size_t *steps) {
    if (guess->scanning)
        *steps = scan_on(guess, *steps);
    *steps = guess->stage == TM_RESETTING  ? reset_some(guess, *steps)
             : guess->stage == TM_TALLYING ? tally_some(guess, *steps)
                                           : clear_some(guess, *steps);
    if (guess->scanning || guess->stack.count || !tm_sweep_is_over(&guess->sweep))
        return false;
    if (guess->stage == TM_CLEARING && !guess->overflowed)
        return true;
    if (guess->stage == TM_TALLYING)
        guess->stack_limit = tm_max(guess->met / OBJECTS_PER_ENTRY, TM_PILE_PAGE);
    begin_stage(guess, guess->stage == TM_RESETTING ? TM_TALLYING : TM_CLEARING);
    return false;
}
