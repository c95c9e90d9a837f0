/* deep_bind.h: how calloc tells deep_bind.c that a plug-in is being loaded. */
#ifndef TM_PRELOAD_DEEP_BIND_H
#define TM_PRELOAD_DEEP_BIND_H

#include <stdatomic.h>

#include "pool/compiler.h"

/* The return addresses for which calloc must call tm_deep_bind_calloc(). It starts as all of them,
 * and only shrinks. The release of length pairs with the acquire below, so a reader that sees a
 * shorter length sees the start that goes with it. */
struct tm_deep_bind_watch {
    _Atomic uintptr_t start, length;
};
extern TM_HIDDEN struct tm_deep_bind_watch tm_deep_bind_watch;

TM_INLINE bool tm_deep_bind_watches(const void *caller) {
    uintptr_t length = atomic_load_explicit(&tm_deep_bind_watch.length, memory_order_acquire);
    uintptr_t start = atomic_load_explicit(&tm_deep_bind_watch.start, memory_order_relaxed);
    return (uintptr_t)caller - start < length;
}

/* calloc, for a watched caller. */
void *tm_deep_bind_calloc(size_t count, size_t size, const void *caller);

/* libc's own function of this name, if its symbol has been redirected. Otherwise NULL. */
void *tm_deep_bind_original(const char *name);

#endif
