/* check.c: the messages for misuse, and the thorough checks of a debug build. */
#include "rc/check.h"

#include "heap/alloc.h"
#include "os/text.h"

#include <pthread.h>

enum { QUARANTINE_BLOCKS = 1 << 16 };

_Atomic bool tm_rc_checks_on;

/* A block changes hands by exchange: acquire pairs with the release of the thread that left it. */
static void *_Atomic *quarantine;
static pthread_once_t quarantine_made = PTHREAD_ONCE_INIT;
static _Atomic size_t quarantined; /* relaxed: it only deals out places */

static void make_quarantine(void) {
    quarantine = tm_alloc(&tm_process_heap, QUARANTINE_BLOCKS * sizeof *quarantine, TM_ALIGNMENT,
                          TM_INTERNAL, true);
}

void *tm_rc_quarantine(void *block) {
    pthread_once(&quarantine_made, make_quarantine);
    if (!quarantine)
        return block;
    size_t place = atomic_fetch_add_explicit(&quarantined, 1, memory_order_relaxed);
    return atomic_exchange_explicit(&quarantine[place % QUARANTINE_BLOCKS], block,
                                    memory_order_acq_rel);
}

void tm_rc_fault(const char *fault, const void *object) {
    tm_fatal("%s %p of type \"%s\"", fault, object, tm_rc_name(&tm_rc_shape_of(object)->type));
}

static bool could_be_object(const void *object) {
    unsigned kind = tm_entry_kind(tm_map_entry(tm_rc_header(object)));
    return (uintptr_t)object % sizeof(struct tm_rc_header) == 0 && kind != TM_KIND_FOREIGN &&
           kind < TM_FIRST_SMALL;
}

/* The shape that a dead or freed object had, as far as it still shows. */
static const struct tm_rc_shape *last_shape(const void *object) {
    if (!could_be_object(object))
        return NULL;
    if (*(const tm_mark *)tm_rc_header(object))
        return tm_rc_is_alive(TM_RC_GET(tm_rc_header(object)->count)) ? NULL
                                                                      : tm_rc_shape_of(object);
    uint64_t index = *(const tm_mark *)object ^ TM_RC_EPITAPH;
    return index < TM_RC_TYPES ? tm_rc_shape_at((size_t)index) : NULL;
}

void tm_rc_refuse(const char *action, const void *object) {
    const struct tm_rc_shape *shape = last_shape(object);
    if (shape)
        tm_fatal("%s after the count reached zero: object %p of type \"%s\"", action, object,
                 tm_rc_name(&shape->type));
    tm_fatal("%s of %p, which is not a counted object, or no longer one", action, object);
}

void tm_rc_verify(const char *action, const void *object) {
    const struct tm_rc_shape *shape = could_be_object(object) ? tm_rc_shape_of(object) : NULL;
    uint32_t count = shape ? TM_RC_GET(tm_rc_header(object)->count) : 0;
    if (!shape || !(tm_rc_is_alive(count) || tm_rc_is_closing(count)))
        tm_rc_refuse(action, object);
    const struct tm_rc_header *first = (const void *)((const char *)object - shape->lead);
    if (!tm_map_owns(first) || TM_RC_GET(first->type) != shape->index ||
        tm_identify(first).type != TM_COUNTED)
        tm_rc_refuse(action, object);
}

void tm_rc_check(const void *object) {
    if (!tm_rc_checking())
        atomic_store_explicit(&tm_rc_checks_on, true, memory_order_relaxed);
    if (object)
        tm_rc_verify("use", object);
}
