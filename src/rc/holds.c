/* holds.c: weak references and borrows, which both count in the word before the header.
 *
 * A weak reference is the object's address. Holds go down with release and acquire, so the thread
 * that frees the block comes after every other's last use of it. */
#include "rc/check.h"
#include "rc/count.h"
#include "rc/memory.h"

static uint32_t *holds_of(const char *action, const void *object, size_t flag) {
    unsigned kind = tm_entry_kind(tm_map_entry(tm_rc_header(object)));
    const struct tm_rc_shape *shape = kind == TM_KIND_FOREIGN ? NULL : tm_rc_shape_of(object);
    if (TM_UNLIKELY(!shape))
        tm_rc_refuse(action, object);
    if (TM_UNLIKELY(!(shape->type.flags & flag)))
        tm_rc_fault(flag == TM_RC_WEAK ? "weak reference without TM_RC_WEAK to object"
                                       : "borrow without TM_RC_OWNED of object",
                    object);
    return tm_rc_holds(object);
}

/* Only a shared object's borrows need atomic instructions. A dead one no longer says if it was.
 * The acquire pairs with tm_rc_link(), and the release with holds_on(). */
static uint32_t change_borrows(void *object, uint32_t *holds, uint32_t change) {
    const struct tm_rc_header *header = tm_rc_header(object);
    uint16_t marks = __atomic_load_n(&header->extra, __ATOMIC_ACQUIRE);
    if (marks & TM_RC_MARK_SHARED || !tm_rc_is_alive(TM_RC_GET(header->count)))
        return __atomic_fetch_add(holds, change, __ATOMIC_RELEASE);
    uint32_t before = TM_RC_GET(*holds);
    TM_RC_SET(*holds, before + change);
    return before;
}

void *tm_rc_borrow(void *object) {
    if (!object)
        return NULL;
    uint32_t *holds = holds_of("borrow", object, TM_RC_OWNED);
    uint32_t count = TM_RC_GET(tm_rc_header(object)->count);
    if (!tm_rc_is_alive(count) && !tm_rc_is_closing(count) && !TM_RC_GET(*holds))
        tm_rc_refuse("borrow", object);
    if (change_borrows(object, holds, 1) >= TM_RC_HOLDS_MOST)
        tm_rc_fault("too many borrows of object", object);
    return object;
}

void tm_rc_end_borrow(void *object) {
    if (object && !change_borrows(object, holds_of("borrow", object, TM_RC_OWNED), UINT32_MAX))
        tm_rc_fault("end of a borrow that was not begun, of object", object);
}

tm_rc_weak *tm_rc_weak_retain(tm_rc_weak *weak) {
    if (!weak)
        return NULL;
    uint32_t *holds = holds_of("weak reference", weak, TM_RC_WEAK);
    /* Relaxed: the caller has a reference already, and its release of that will publish these. */
    uint32_t before = __atomic_fetch_add(holds, 1, __ATOMIC_RELAXED);
    if (TM_UNLIKELY(before & TM_RC_HOLDS_CLAIMED))
        __atomic_fetch_and(holds, ~TM_RC_HOLDS_CLAIMED, __ATOMIC_RELAXED);
    else if (TM_UNLIKELY(!before))
        tm_rc_refuse("weak reference", weak);
    else if (TM_UNLIKELY(before >= TM_RC_HOLDS_MOST))
        tm_rc_fault("too many weak references to object", weak);
    return weak;
}

tm_rc_weak *tm_rc_weak_new(void *object) { return tm_rc_weak_retain(object); }

void tm_rc_weak_release(tm_rc_weak *weak) {
    if (!weak)
        return;
    uint32_t *holds = holds_of("weak release", weak, TM_RC_WEAK);
    uint32_t before = __atomic_fetch_sub(holds, 1, __ATOMIC_ACQ_REL);
    if (before > 1)
        return;
    if (!before || TM_RC_GET(tm_rc_header(weak)->count) != TM_RC_DEAD)
        tm_rc_fault("release of a weak reference that was not held, to object", weak);
    tm_rc_free(weak, tm_rc_shape_of(weak));
}

void *tm_rc_weak_upgrade(tm_rc_weak *weak) {
    if (!weak)
        return NULL;
    holds_of("upgrade", weak, TM_RC_WEAK);
    return tm_rc_retain_if_alive(weak) ? weak : NULL;
}
