/* groups.c: Tarjan's search for strongly connected components, without recursion.
 *
 * An object on the path lends its count word to hold its place there, plus one. */
#include "rc/cycles/groups.h"

/* An object whose group is not complete yet. */
struct __attribute__((may_alias)) on_path {
    void *object;
    uintptr_t count;
};

/* An object whose references are being followed. */
struct __attribute__((may_alias)) visit {
    struct tm_rc_cursor cursor;
    uint32_t place;
    uint32_t lowest; /* place that it is known to lead to, or NOWHERE */
};

enum { PATH_WORDS = 2, VISIT_WORDS = sizeof(void *) > 4 ? 4 : 8, NOWHERE = INT32_MAX };
_Static_assert(sizeof(struct visit) <= VISIT_WORDS * sizeof(uintptr_t), "a record fits");

static struct on_path *path_at(struct tm_groups *groups, size_t place) {
    return (struct on_path *)tm_pile_at(&groups->path, place * PATH_WORDS);
}

static struct visit *last_visit(struct tm_groups *groups) {
    return (struct visit *)tm_pile_at(&groups->visits, groups->visits.count - VISIT_WORDS);
}

static bool enter(struct tm_groups *groups, void *object) {
    if (!tm_rc_shape_of(object)->has_refs) {
        tm_set_marks(object, TM_GROUPED, 0);
        return true;
    }
    size_t place = groups->path.count / PATH_WORDS;
    struct visit *visit =
        place < NOWHERE ? (struct visit *)tm_pile_add(&groups->visits, VISIT_WORDS) : NULL;
    struct on_path *entry = visit ? (struct on_path *)tm_pile_add(&groups->path, PATH_WORDS) : NULL;
    if (!entry)
        return false;
    *visit = (struct visit){.place = (uint32_t)place, .lowest = NOWHERE};
    *entry = (struct on_path){object, TM_RC_GET(tm_rc_header(object)->count)};
    TM_RC_SET(tm_rc_header(object)->count, (uint32_t)place + 1);
    tm_set_marks(object, TM_ON_PATH, 0);
    return true;
}

/* Returns the block of the object that it takes off the path. */
static char *leave_path(struct tm_groups *groups) {
    groups->path.count -= PATH_WORDS;
    const struct on_path *entry = path_at(groups, groups->path.count / PATH_WORDS);
    TM_RC_SET(tm_rc_header(entry->object)->count, (uint32_t)entry->count);
    tm_set_marks(entry->object, TM_GROUPED, 0);
    return (char *)entry->object - tm_rc_shape_of(entry->object)->lead;
}

static bool add_found(struct tm_groups *groups, const char *block) {
    uintptr_t *entry = tm_pile_add(&groups->found, 1);
    if (entry)
        *entry = (uintptr_t)block;
    return entry != NULL;
}

static bool end_visit(struct tm_groups *groups) {
    struct visit ended = *last_visit(groups);
    groups->visits.count -= VISIT_WORDS;
    if (ended.lowest == NOWHERE) { /* on no cycle */
        leave_path(groups);
        return true;
    }
    if (ended.lowest < ended.place) {
        struct visit *parent = last_visit(groups);
        parent->lowest = (uint32_t)tm_min(parent->lowest, ended.lowest);
        return true;
    }
    bool fits = add_found(groups, NULL);
    while (fits && groups->path.count > (size_t)ended.place * PATH_WORDS)
        fits = add_found(groups, leave_path(groups));
    return fits;
}

/* Follow the last visit's references up to the next wanted object, or for one step. */
static bool go_on(struct tm_groups *groups, enum tm_state wanted) {
    struct visit *visit = last_visit(groups);
    void *object = path_at(groups, visit->place)->object, *ref;
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    for (size_t left = TM_RC_STEP_REFS; left; left--) {
        if (!tm_rc_next_ref(object, shape, &visit->cursor, &ref))
            return end_visit(groups);
        unsigned state = ref ? tm_state_of(ref) : TM_CLEAR;
        if (state == wanted)
            return enter(groups, ref);
        if (state == TM_ON_PATH)
            visit->lowest = (uint32_t)tm_min(visit->lowest, tm_references_to(ref) - 1);
    }
    return true;
}

static bool search(struct tm_groups *groups, void *seed, enum tm_state wanted, size_t *steps) {
    size_t before = groups->found.count;
    bool fits = enter(groups, seed);
    for (; fits && groups->visits.count; ++*steps) {
        TM_STEP();
        fits = go_on(groups, wanted);
    }
    if (fits)
        return true;
    while (groups->path.count)
        leave_path(groups);
    groups->visits.count = 0;
    groups->found.count = before;
    return false;
}

bool tm_groups_find(struct tm_groups *groups, void *seed, size_t *steps) {
    return search(groups, seed, TM_SUSPECT, steps);
}

/* A short search ------------------------------------------------------------------------------- */

enum {
    NEARBY_STEPS = 64, /* a small part of any slice */
    WIDE_REFS =
        8 * TM_RC_STEP_REFS, /* an object with more is left out, to leave steps for others */
};

/* The nearest suspects, breadth first. Those that wait are TM_REACHED. */
struct vicinity {
    void *objects[NEARBY_STEPS];
    size_t count, steps;
    bool is_all;
};

static void look_around(struct vicinity *vicinity, void *object) {
    TM_STEP();
    const struct tm_rc_shape *shape = tm_rc_shape_of(object);
    struct tm_rc_cursor cursor = {0};
    for (void *ref; cursor.index <= WIDE_REFS && tm_rc_next_ref(object, shape, &cursor, &ref);) {
        if (!ref || tm_state_of(ref) != TM_SUSPECT)
            continue;
        if (vicinity->count == NEARBY_STEPS) {
            vicinity->is_all = false;
        } else {
            tm_set_marks(ref, TM_REACHED, 0);
            vicinity->objects[vicinity->count++] = ref;
        }
    }
    bool is_wide = cursor.index > WIDE_REFS;
    vicinity->is_all &= !is_wide;
    vicinity->steps += 1 + cursor.index / TM_RC_STEP_REFS;
    tm_set_marks(object, is_wide ? TM_GROUPED : TM_NEARBY, 0);
}

bool tm_groups_find_nearby(struct tm_groups *groups, void *seed, size_t *steps) {
    struct vicinity vicinity;
    vicinity.objects[0] = seed;
    vicinity.count = 1;
    vicinity.steps = 0;
    vicinity.is_all = true;
    tm_set_marks(seed, TM_REACHED, 0);
    for (size_t i = 0; i < vicinity.count && vicinity.steps < NEARBY_STEPS; i++)
        look_around(&vicinity, vicinity.objects[i]);
    *steps += vicinity.steps;
    if (tm_state_of(seed) == TM_NEARBY && !search(groups, seed, TM_NEARBY, steps))
        vicinity.is_all = false;
    for (size_t i = 0; i < vicinity.count; i++) {
        if (tm_state_of(vicinity.objects[i]) != TM_GROUPED) {
            tm_set_marks(vicinity.objects[i], TM_SUSPECT, 0);
            vicinity.is_all = false;
        }
    }
    return vicinity.is_all;
}
