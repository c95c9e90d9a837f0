/* tuning.c: glibc's malloc_trim and mallopt, carried out on this heap. */
#include <malloc.h>
#include <stdatomic.h>
#include <stdio.h>

#include "options/options.h"
#include "tmmalloc.h"

#pragma GCC diagnostic ignored "-Wmissing-prototypes"

/* pad is room to keep at the top of glibc's heap. This heap has no top. */
TM_API int malloc_trim(size_t pad) {
    (void)pad;
    return tm_trim() > 0;
}

#ifdef __GLIBC__

/* An option that mallopt can set to "never" and later put back. Relaxed: each value stands alone,
 * and threads that call mallopt against each other get one of their settings. */
struct knob {
    const char *name;
    enum tm_option option;
    atomic_bool held;       /* at "never", by mallopt */
    _Atomic size_t restore; /* the value for when it is let go */
};

static struct knob purging = {.name = "purge_delay", .option = TM_OPTION_purge_delay};
static struct knob mapping = {.name = "mmap_threshold", .option = TM_OPTION_mmap_threshold};

static const struct knob most_mappings = {.name = "mmap_max"};

static int set(const struct knob *knob, size_t value) {
    char text[3 * sizeof value];
    snprintf(text, sizeof text, "%zu", value);
    return tm_option_set(knob->name, text) == 0;
}

static int hold(struct knob *knob, bool held) {
    if (atomic_exchange_explicit(&knob->held, held, memory_order_relaxed) == held)
        return 1;
    if (!held)
        return set(knob, atomic_load_explicit(&knob->restore, memory_order_relaxed));
    /* If this is the first call of all, the heap has yet to read the environment. */
    tm_free(tm_malloc(0));
    size_t now = atomic_load_explicit(&tm_option_values[knob->option], memory_order_relaxed);
    atomic_store_explicit(&knob->restore, now, memory_order_relaxed);
    return set(knob, TM_NEVER);
}

static int turn(struct knob *knob, size_t value) {
    atomic_store_explicit(&knob->restore, value, memory_order_relaxed);
    return atomic_load_explicit(&knob->held, memory_order_relaxed) || set(knob, value);
}

/* Like glibc, report success for a parameter that means nothing here. */
TM_API int mallopt(int parameter, int value) {
    switch (parameter) {
    case M_TRIM_THRESHOLD:
        return hold(&purging, value < 0);
    case M_MMAP_MAX:
        return hold(&mapping, value <= 0) && (value <= 0 || set(&most_mappings, (size_t)value));
    case M_MMAP_THRESHOLD:
        return value >= 0 && turn(&mapping, (size_t)value);
    default:
        return 1;
    }
}

TM_API int __libc_mallopt(int parameter, int value) __THROW __attribute__((alias("mallopt")));

#endif
