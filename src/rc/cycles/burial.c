/* burial.c: the proof, and then three times over the members: close, release, free. */
#include "rc/cycles/burial.h"

#include "rc/check.h"
#include "rc/cycles/marks.h"

static void rewind_members(struct tm_burial *burial) {
    burial->next = burial->end;
    if (!burial->pile)
        tm_sweep_start(&burial->sweep, burial->places);
}

static bool has_more(const struct tm_burial *burial) {
    return burial->pile ? burial->next != burial->first : !tm_sweep_is_over(&burial->sweep);
}

/* A step: the next object that may be a member, or NULL. */
TM_INLINE void *next_candidate(struct tm_burial *burial) {
    TM_STEP();
    char *block = burial->pile ? (char *)*tm_pile_at(burial->pile, --burial->next)
                               : tm_sweep_next(&burial->sweep);
    return block ? block + tm_sweep_shape(&burial->sweep, block)->lead : NULL;
}

/* The proof ------------------------------------------------------------------------------------ */

static uint64_t enrol_members(struct tm_burial *burial, size_t *steps) {
    uint64_t counts = 0;
    for (rewind_members(burial); has_more(burial); ++*steps) {
        void *object = next_candidate(burial);
        if (object && tm_state_of(object) != TM_CLEAR && tm_rc_shape_of(object)->has_refs) {
            tm_set_marks(object, TM_MEMBER, 0);
            counts += tm_references_to(object);
        }
    }
    return counts;
}

static uint64_t count_inner_references(struct tm_burial *burial, size_t *steps) {
    uint64_t references = 0;
    for (rewind_members(burial); has_more(burial); ++*steps) {
        void *object = next_candidate(burial), *ref;
        if (!object || tm_state_of(object) != TM_MEMBER)
            continue;
        const struct tm_rc_shape *shape = tm_rc_shape_of(object);
        struct tm_rc_cursor cursor = {0};
        while (tm_rc_next_ref(object, shape, &cursor, &ref))
            references += ref && tm_state_of(ref) == TM_MEMBER;
        *steps += cursor.index / TM_RC_STEP_REFS;
    }
    return references;
}

static void condemn(void *object) {
    uint32_t references = tm_references_to(object);
    if (references >= TM_RC_SPAN)
        tm_rc_fault("too many references for collection to object", object);
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_CLOSING + references);
}

/* No member gets more references than its count says, so the sums tell for each. */
static bool prove(struct tm_burial *burial, size_t *steps) {
    uint64_t counts = enrol_members(burial, steps);
    bool is_garbage = counts == count_inner_references(burial, steps), has_close = false;
    for (rewind_members(burial); has_more(burial); ++*steps) {
        void *object = next_candidate(burial);
        if (!object || tm_state_of(object) != TM_MEMBER)
            continue;
        has_close |= tm_rc_shape_of(object)->type.close != NULL;
        if (is_garbage)
            condemn(object);
        else
            tm_set_marks(object, burial->pile ? TM_GROUPED : TM_SUSPECT, 0);
    }
    if (is_garbage)
        burial->stage = has_close ? TM_CLOSING : TM_RELEASING;
    rewind_members(burial);
    return is_garbage;
}

bool tm_burial_try_group(struct tm_burial *burial, struct tm_pile *pile, size_t first, size_t end,
                         size_t *steps) {
    burial->pile = pile;
    burial->first = first;
    burial->end = end;
    return prove(burial, steps);
}

bool tm_burial_try_all(struct tm_burial *burial, const struct tm_places *places, size_t *steps) {
    burial->pile = NULL;
    burial->places = places;
    return prove(burial, steps);
}

/* The end -------------------------------------------------------------------------------------- */

static void *next_condemned(struct tm_burial *burial) {
    void *object = next_candidate(burial);
    if (!object || !tm_rc_is_closing(TM_RC_GET(tm_rc_header(object)->count)) ||
        tm_marked_state(object) != TM_MEMBER)
        return NULL;
    return object;
}

static void step(struct tm_burial *burial, struct tm_run_frame *run) {
    void *object = burial->open;
    if (!object) {
        object = next_condemned(burial);
        burial->cursor = (struct tm_rc_cursor){0};
    }
    if (!object)
        return;
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    if (burial->stage == TM_RELEASING) {
        burial->open = tm_cascade_release_some(run, object, &burial->cursor) ? object : NULL;
    } else if (burial->stage == TM_FREEING) {
        tm_cascade_finish(run, object);
        if (shape->type.dispose)
            tm_sweep_forget_batch(&burial->sweep);
    } else if (shape->type.close) {
        tm_cascade_call_close(object, shape);
        tm_sweep_forget_batch(&burial->sweep);
    }
}

/* The cascade waits until every member has let go, and ends before the first is freed: what a close
 * released may refer to them. */
void tm_burial_work(struct tm_burial *burial, struct tm_run_frame *run) {
    tm_sweep_forget_batch(&burial->sweep);
    while (run->steps && (burial->stage || run->cascade->objects)) {
        bool cascade_is_due = burial->stage == TM_FREEING ? run->cascade->dead || run->cascade->open
                                                          : burial->stage == TM_NO_BURIAL;
        if (cascade_is_due) {
            tm_cascade_work(run);
            tm_sweep_forget_batch(&burial->sweep);
        } else if (burial->open || has_more(burial)) {
            run->steps--;
            step(burial, run);
        } else {
            burial->stage = burial->stage == TM_FREEING ? TM_NO_BURIAL : burial->stage + 1;
            rewind_members(burial);
        }
    }
}
