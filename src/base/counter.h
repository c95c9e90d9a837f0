/* counter.h: a figure that any thread may read. Every access is relaxed: it publishes nothing. */
#ifndef TM_BASE_COUNTER_H
#define TM_BASE_COUNTER_H

#include "pool/compiler.h"

#include <stdatomic.h>

#define TM_CACHE_LINE 64

typedef _Atomic size_t tm_counter;

TM_INLINE size_t tm_read(const tm_counter *counter) {
    return atomic_load_explicit((tm_counter *)counter, memory_order_relaxed);
}
TM_INLINE void tm_write(tm_counter *counter, size_t value) {
    atomic_store_explicit(counter, value, memory_order_relaxed);
}

/* For one writer at a time, or for an estimate that may lose an update to a race. */
TM_INLINE void tm_add(tm_counter *counter, size_t n) { tm_write(counter, tm_read(counter) + n); }
TM_INLINE void tm_subtract(tm_counter *counter, size_t n) { tm_add(counter, -n); }
TM_INLINE void tm_raise(tm_counter *peak, size_t value) {
    if (value > tm_read(peak))
        tm_write(peak, value);
}

/* For many writers. Returns the new value. */
TM_INLINE size_t tm_add_shared(tm_counter *counter, size_t n) {
    return atomic_fetch_add_explicit(counter, n, memory_order_relaxed) + n;
}

/* a - b, or 0 if b is more. */
TM_INLINE size_t tm_less(size_t a, size_t b) { return a - tm_min(a, b); }

#endif
