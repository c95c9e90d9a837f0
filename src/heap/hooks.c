/* hooks.c: the lists behind hooks.h. */
#include "heap/hooks.h"

#include "os/text.h"

enum { HOOKS_MOST = 8 };

/* A slot is set once. Relaxed: a hook is code, and needs no data published with it. */
static void (*_Atomic hooks[TM_EVENTS][HOOKS_MOST])(void);
static _Atomic unsigned hook_counts[TM_EVENTS];

const struct tm_watcher *_Atomic tm_watcher;
const struct tm_observer *_Atomic tm_observer;

void tm_hook_add(enum tm_event event, void (*hook)(void)) {
    unsigned index = atomic_fetch_add_explicit(&hook_counts[event], 1, memory_order_relaxed);
    if (index >= HOOKS_MOST)
        tm_fatal("too many hooks");
    atomic_store_explicit(&hooks[event][index], hook, memory_order_relaxed);
}

void tm_hooks_run(enum tm_event event) {
    for (unsigned i = 0; i < HOOKS_MOST; i++) {
        void (*hook)(void) = atomic_load_explicit(&hooks[event][i], memory_order_relaxed);
        if (hook)
            hook();
    }
}

void tm_watch(const struct tm_watcher *watcher) {
    atomic_store_explicit(&tm_watcher, watcher, memory_order_release);
    tm_self_recall_credit();
}

void tm_observe(const struct tm_observer *observer) {
    atomic_store_explicit(&tm_observer, observer, memory_order_release);
    if (tm_thread_cache())
        tm_set_observed(tm_self.cache, true);
}
