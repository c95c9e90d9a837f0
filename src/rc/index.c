/* index.c: the table of shapes. A shape's memory stays with its index for good.
 *
 * Nothing counts a type's objects. So only when the indexes have run out does a walk of the heap
 * look which of the retired ones are free. Nobody makes objects with those, so it misses none. */
#include "rc/index.h"

#include "heap/alloc.h"
#include "heap/arena/walk.h"
#include "os/text.h"

/* A shape's standing. Above these, it is confirmed, and the value says how lately. Each change is a
 * release, which pairs with the acquire of whoever makes the next. */
enum { TAKEN, RETIRED, VACANT, CONFIRMED };

tm_rc_shape_slot *_Atomic tm_rc_shapes[TM_RC_TYPES / TM_RC_PAGE_SHAPES];

/* Relaxed, all: they only deal out numbers. */
static _Atomic size_t indexes_used, confirmations, vacancy_cursor;
static _Atomic bool warned;
/* 0, or the generation of the thread that recycles. Acquire pairs with the last one's release. */
static _Atomic unsigned recycler;

size_t tm_rc_shape_count(void) { return tm_min(tm_read(&indexes_used), TM_RC_TYPES - 1); }

static void *zeroed(size_t bytes) {
    return tm_alloc(&tm_process_heap, bytes, TM_ALIGNMENT, TM_INTERNAL, true);
}

static struct tm_rc_shape *shape_at(size_t index) {
    return (struct tm_rc_shape *)tm_rc_shape_at(index);
}

static size_t standing_of(struct tm_rc_shape *shape) {
    return shape ? atomic_load_explicit(&shape->standing, memory_order_acquire) : TAKEN;
}

void tm_rc_index_confirm(struct tm_rc_shape *shape) {
    size_t turn = atomic_fetch_add_explicit(&confirmations, 1, memory_order_relaxed);
    atomic_store_explicit(&shape->standing, CONFIRMED + turn, memory_order_release);
}

void tm_rc_index_retire(struct tm_rc_shape *shape) {
    atomic_store_explicit(&shape->bound, NULL, memory_order_relaxed);
    atomic_store_explicit(&shape->standing, RETIRED, memory_order_release);
}

/* Unused indexes ------------------------------------------------------------------------------- */

static tm_rc_shape_slot *page_for(size_t index) {
    tm_rc_shape_slot *_Atomic *place = &tm_rc_shapes[index / TM_RC_PAGE_SHAPES];
    tm_rc_shape_slot *page = atomic_load_explicit(place, memory_order_acquire);
    if (page)
        return page;
    void *made = zeroed(TM_RC_PAGE_SHAPES * sizeof *page);
    /* Release, and acquire for the loser: either way the page's zeros come before its use. */
    if (!made || atomic_compare_exchange_strong_explicit(place, &page, made, memory_order_acq_rel,
                                                         memory_order_acquire))
        return made;
    tm_release(made);
    return page;
}

static struct tm_rc_shape *take_unused(void) {
    struct tm_rc_shape *shape = zeroed(sizeof *shape);
    if (!shape)
        return NULL;
    size_t index = atomic_fetch_add_explicit(&indexes_used, 1, memory_order_relaxed) + 1;
    tm_rc_shape_slot *page = index < TM_RC_TYPES ? page_for(index) : NULL;
    if (!page) { /* take the number back, unless another has been dealt since */
        atomic_compare_exchange_strong_explicit(&indexes_used, &index, index - 1,
                                                memory_order_relaxed, memory_order_relaxed);
        tm_release(shape);
        return NULL;
    }
    shape->index = (uint16_t)index;
    atomic_store_explicit(&page[index % TM_RC_PAGE_SHAPES], shape, memory_order_release);
    return shape;
}

/* Used ones ------------------------------------------------------------------------------------ */

struct survey {
    uint16_t by_address[2 * TM_RC_TYPES]; /* a hash table of indexes, with linear probing */
    bool unused[TM_RC_TYPES];
};

/* Of the confirmed types at one address, all but the last were freed or unloaded. */
static void retire_the_replaced(struct survey *survey) {
    for (size_t index = 1; index < TM_RC_TYPES; index++) {
        struct tm_rc_shape *shape = shape_at(index), *rival;
        if (standing_of(shape) < CONFIRMED)
            continue;
        size_t place = (uint32_t)((uintptr_t)shape->origin / 8 * 0x9E3779B1U) >> 15;
        while ((rival = shape_at(survey->by_address[place])) && rival->origin != shape->origin)
            place = (place + 1) % (2 * TM_RC_TYPES);
        bool is_later = !rival || standing_of(rival) < standing_of(shape);
        if (is_later)
            survey->by_address[place] = (uint16_t)index;
        if (rival && standing_of(rival) >= CONFIRMED)
            tm_rc_index_retire(is_later ? rival : shape);
    }
}

static bool note_use(const struct tm_live *live, void *survey) {
    const struct tm_rc_header *first = (const void *)live->block;
    ((struct survey *)survey)->unused[TM_RC_GET(first->type)] = false;
    return true;
}

static void recycle(void) {
    struct survey *survey = zeroed(sizeof *survey);
    if (!survey)
        return;
    retire_the_replaced(survey);
    bool any = false;
    for (size_t index = 1; index < TM_RC_TYPES; index++)
        any |= survey->unused[index] = standing_of(shape_at(index)) == RETIRED;
    any = any && tm_walk_live(&tm_process_heap, true, note_use, survey) == TM_WALK_DONE;
    for (size_t index = 1; any && index < TM_RC_TYPES; index++) {
        struct tm_rc_shape *shape = shape_at(index);
        if (survey->unused[index]) {
            shape->type.name = NULL;
            tm_release((void *)shape->type.refs);
            atomic_store_explicit(&shape->standing, VACANT, memory_order_release);
        }
    }
    tm_release(survey);
}

static struct tm_rc_shape *take_vacant(void) {
    size_t from = tm_read(&vacancy_cursor);
    for (size_t index = from; index < from + TM_RC_TYPES; index++) {
        struct tm_rc_shape *shape = shape_at(index % TM_RC_TYPES);
        size_t vacant = VACANT;
        if (standing_of(shape) == VACANT &&
            atomic_compare_exchange_strong_explicit(&shape->standing, &vacant, TAKEN,
                                                    memory_order_acquire, memory_order_relaxed)) {
            tm_write(&vacancy_cursor, index % TM_RC_TYPES);
            return shape;
        }
    }
    return NULL;
}

struct tm_rc_shape *tm_rc_index_take(const tm_rc_type *type) {
    struct tm_rc_shape *shape = tm_rc_shape_count() < TM_RC_TYPES - 1 ? take_unused() : NULL;
    if (shape || tm_rc_shape_count() < TM_RC_TYPES - 1 || (shape = take_vacant()))
        return shape;
    unsigned now = tm_current_generation();
    while (atomic_exchange_explicit(&recycler, now, memory_order_acquire) == now)
        tm_os_sleep_ms(1);
    if (!(shape = take_vacant())) {
        recycle();
        shape = take_vacant();
    }
    atomic_store_explicit(&recycler, 0, memory_order_release);
    if (!shape && !atomic_exchange_explicit(&warned, true, memory_order_relaxed))
        tm_warn("no room for counted type \"%s\": the limit is %d types at a time",
                tm_rc_name(type), TM_RC_TYPES - 1);
    return shape;
}
