/* lock.h: a try-lock, and the count of forks that makes it safe across them. */
#ifndef TM_BASE_LOCK_H
#define TM_BASE_LOCK_H

#include "pool/compiler.h"

#include <stdatomic.h>

/* How often this process and its ancestors have been the child of a fork, plus one. Written only
 * in a new child, while it has one thread, so relaxed will do. */
extern TM_HIDDEN _Atomic unsigned tm_generation;

TM_INLINE unsigned tm_current_generation(void) {
    return atomic_load_explicit(&tm_generation, memory_order_relaxed);
}

/* A lock that is only ever tried: 0, or the generation of its holder. One that was held at a fork
 * stays held in the child for good, which is all that it takes to make fork safe. */
typedef _Atomic unsigned tm_lock;

/* Acquire: pairs with the last holder's release. */
TM_INLINE bool tm_try_lock(tm_lock *lock) {
    TM_STEP();
    unsigned nobody = 0;
    return atomic_compare_exchange_strong_explicit(lock, &nobody, tm_current_generation(),
                                                   memory_order_acquire, memory_order_relaxed);
}

TM_INLINE void tm_unlock(tm_lock *lock) { atomic_store_explicit(lock, 0, memory_order_release); }

/* Whether a fork has left it held. Relaxed: an earlier generation's value never changes again. */
TM_INLINE bool tm_is_frozen(tm_lock *lock) {
    unsigned holder = atomic_load_explicit(lock, memory_order_relaxed);
    return holder && holder != tm_current_generation();
}

#endif
