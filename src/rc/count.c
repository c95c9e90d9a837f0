/* count.c: the counts that the inline functions leave to the library: shared, immortal, closing.
 *
 * A shared count goes up relaxed, since the caller has a reference already. It goes down with
 * release and acquire, so the thread that closes an object sees what every holder wrote. */
#include "rc/count.h"

#include "rc/check.h"

bool tm_rc_drop_special(void *object, uint32_t count) {
    uint32_t *word = &tm_rc_header(object)->count;
    tm_rc_admit("release", object);
    if (tm_rc_is_atomic(count)) {
        count = __atomic_fetch_sub(word, 1, __ATOMIC_ACQ_REL);
        if (tm_rc_is_stuck(count)) /* it became so just now */
            TM_RC_SET(*word, TM_RC_IMMORTAL);
        else if (!tm_rc_is_atomic(count))
            tm_rc_refuse("release", object);
        return count == TM_RC_ATOMIC + 1;
    }
    if (tm_rc_is_closing(count) && count != TM_RC_CLOSING)
        TM_RC_SET(*word, count - 1);
    else if (!tm_rc_is_stuck(count))
        tm_rc_refuse("release", object);
    return false;
}

static uint32_t one_more(uint32_t count) {
    return count == INT32_MAX || count + 1 == TM_RC_STUCK ? TM_RC_IMMORTAL : count + 1;
}

void *tm_rc_retain_call(void *object) {
    if (!object)
        return NULL;
    const struct tm_rc_shape *shape = tm_rc_admit("retain", object);
    uint32_t *word = &tm_rc_header(object)->count, count = TM_RC_GET(*word);
    if (tm_rc_is_stuck(count))
        return object;
    if (shape->type.flags & TM_RC_OWNED)
        tm_rc_fault("retain, in place of a borrow, of owned object", object);
    if (tm_rc_is_atomic(count)) {
        if (__atomic_add_fetch(word, 1, __ATOMIC_RELAXED) >= TM_RC_STUCK)
            TM_RC_SET(*word, TM_RC_IMMORTAL);
    } else if (tm_rc_is_plain(count) || tm_rc_is_closing(count)) {
        TM_RC_SET(*word, one_more(count));
    } else {
        tm_rc_refuse("retain", object);
    }
    return object;
}

/* Acquire: pairs with the releases of earlier holders, who may have changed the object while it was
 * unique. */
bool tm_rc_retain_if_alive(void *object) {
    uint32_t *word = &tm_rc_header(object)->count, count = TM_RC_GET(*word);
    if (tm_rc_is_plain(count)) {
        TM_RC_SET(*word, one_more(count));
        return true;
    }
    while (tm_rc_is_atomic(count))
        if (__atomic_compare_exchange_n(word, &count, one_more(count), true, __ATOMIC_ACQUIRE,
                                        __ATOMIC_RELAXED))
            return true;
    return tm_rc_is_stuck(count);
}

void *tm_rc_make_immortal(void *object) {
    if (!object)
        return NULL;
    tm_rc_verify("immortality", object);
    if (tm_rc_is_closing(TM_RC_GET(tm_rc_header(object)->count)))
        tm_rc_fault("close kept a reference to dying object", object);
    TM_RC_SET(tm_rc_header(object)->count, TM_RC_IMMORTAL);
    return object;
}

size_t tm_rc_count(const void *object) {
    if (!object)
        return 0;
    tm_rc_admit("use", object);
    uint32_t count = TM_RC_GET(tm_rc_header(object)->count);
    if (tm_rc_is_stuck(count))
        return SIZE_MAX;
    return tm_rc_is_alive(count) ? count % TM_RC_ATOMIC : 0;
}

/* Acquire: pairs with the other holders' releases, so that their reads are over. */
static bool count_is_one(const void *object) {
    return __atomic_load_n(&tm_rc_header(object)->count, __ATOMIC_ACQUIRE) % TM_RC_ATOMIC == 1;
}

bool tm_rc_is_unique(const void *object) {
    if (!object)
        return false;
    size_t flags = tm_rc_admit("use", object)->type.flags;
    if (!(flags & (TM_RC_WEAK | TM_RC_OWNED)))
        return count_is_one(object);
    uint32_t *holds = tm_rc_holds(object);
    if (flags & TM_RC_OWNED)
        return count_is_one(object) && !__atomic_load_n(holds, __ATOMIC_ACQUIRE);
    /* Between any two reads, another thread could trade a weak reference for a strong one or back.
     * So holds is claimed while the count is read, and a new weak reference ends the claim.
     * Acquire: pairs with tm_rc_weak_release(), so an upgrade before that shows in the count. */
    uint32_t only_its_own = 1;
    if (!count_is_one(object) ||
        !__atomic_compare_exchange_n(holds, &only_its_own, 1 | TM_RC_HOLDS_CLAIMED, false,
                                     __ATOMIC_ACQUIRE, __ATOMIC_RELAXED))
        return false;
    bool alone = count_is_one(object);
    return __atomic_fetch_and(holds, ~TM_RC_HOLDS_CLAIMED, __ATOMIC_ACQUIRE) ==
               (1 | TM_RC_HOLDS_CLAIMED) &&
           alone;
}
