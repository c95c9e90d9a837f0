/* count.h: taking one from a count, whatever its state. */
#ifndef TM_RC_COUNT_H
#define TM_RC_COUNT_H

#include "rc/check.h"

bool tm_rc_drop_special(void *object, uint32_t count);

/* Give up a reference. True if it was the last: the caller then has the object to itself, and must
 * link it or mark it dead. */
TM_INLINE bool tm_rc_drop(void *object) {
    uint32_t count = TM_RC_GET(tm_rc_header(object)->count);
    if (count == 1)
        return true;
    if (TM_UNLIKELY(!tm_rc_is_plain(count)))
        return tm_rc_drop_special(object, count);
    TM_RC_SET(tm_rc_header(object)->count, count - 1);
    return false;
}

/* The same for a pointer that the program has handed in, which may be NULL. */
TM_INLINE bool tm_rc_give_up(void *object) {
    return object && tm_rc_admit("release", object) && tm_rc_drop(object);
}

/* Add a reference if the object is alive. The caller need only hold a weak one. */
bool tm_rc_retain_if_alive(void *object);

#endif
