/* check.h: recognising misuse, and naming it. */
#ifndef TM_RC_CHECK_H
#define TM_RC_CHECK_H

#include "rc/object.h"

/* Set for good by the first tm_rc_check(). Relaxed: a switch that publishes nothing. */
extern TM_HIDDEN _Atomic bool tm_rc_checks_on;

TM_INLINE bool tm_rc_checking(void) {
    return atomic_load_explicit(&tm_rc_checks_on, memory_order_relaxed);
}

/* Stop the program with "<fault> <address> of type <name>". */
__attribute__((cold)) _Noreturn void tm_rc_fault(const char *fault, const void *object);

/* Stop the program because object is dead or no object, saying which. action is a noun. */
__attribute__((cold)) _Noreturn void tm_rc_refuse(const char *action, const void *object);

/* Refuse all but an object that is alive or being closed, by asking the heap what the block is. */
void tm_rc_verify(const char *action, const void *object);

/* The shape of an object that the program has handed in, after the checks that cost little. */
TM_INLINE const struct tm_rc_shape *tm_rc_admit(const char *action, const void *object) {
    if (TM_UNLIKELY(tm_rc_checking()))
        tm_rc_verify(action, object);
    unsigned kind = tm_entry_kind(tm_map_entry(tm_rc_header(object)));
    const struct tm_rc_shape *shape =
        kind == TM_KIND_FOREIGN || kind >= TM_FIRST_SMALL ? NULL : tm_rc_shape_of(object);
    if (TM_UNLIKELY(!shape))
        tm_rc_refuse(action, object);
    return shape;
}

/* A free block's first word is 0, so a bare object leaves its type in the next. */
#define TM_RC_EPITAPH UINT64_C(0xDEADC0DEDEAD0000)

/* Keep a freed block from reuse for a while. Returns a block to free now, or NULL. */
void *tm_rc_quarantine(void *block);

#endif
