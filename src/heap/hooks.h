/* hooks.h: how the layers above hear of thread exits, forks, and calls that they sample or observe.
 */
#ifndef TM_HEAP_HOOKS_H
#define TM_HEAP_HOOKS_H

#include "heap/self.h"

enum tm_event {
    /* In the exiting thread, before its cache is given up, and again in a later round of thread
     * destructors if tm_thread_expect_exit() is called meanwhile. Not for the process's exit. */
    TM_EVENT_THREAD_EXIT,
    /* In the child of a fork, once the heap is ready. */
    TM_EVENT_FORK_CHILD,
    /* After tm_option_set() has changed an option. */
    TM_EVENT_OPTION_SET,
    /* In the thread whose request is about to fail. It holds no lock. */
    TM_EVENT_OUT_OF_MEMORY,
    TM_EVENTS,
};

/* Have hook called at each such event, for good. For constructors; a few hooks an event. */
void tm_hook_add(enum tm_event event, void (*hook)(void));
void tm_hooks_run(enum tm_event event);

/* A watcher stands in for the heap on some of the program's allocations, or on all. It gets its
 * blocks from tm_alloc() with the type TM_WATCHED, and returns them through tm_release(). */
struct tm_watcher {
    /* How many more bytes the calling thread may allocate unwatched, at size + TM_CALL_COST a
     * block. 0 hands the watcher the very next one. */
    size_t (*gap)(void);
    /* As tm_alloc(). To pass on a block, as when it is re-entered, it asks for a plain one. */
    void *(*alloc)(struct tm_heap *heap, size_t size, size_t alignment, bool zeroed);
    /* For a TM_WATCHED block, given its usable bytes: what the program may use of them, */
    size_t (*usable_size)(const void *block, size_t usable);
    /* its resizing without a copy (NULL has the heap allocate, copy and free instead), */
    void *(*resize)(void *block, size_t usable, size_t size);
    /* and its free. */
    void (*free)(void *block, size_t usable);
};

/* A watcher takes a realloc for a new allocation, and sampling it anew may mean a copy. So that
 * many small steps do not cost a copy each, a large block stays as it is within a 32nd of a
 * doubling. */
TM_INLINE bool tm_is_small_step(size_t from, size_t to) {
    return to > TM_LARGE_MIN && (from ^ to) >> (tm_log2(to) - 5) == 0;
}

/* Set once, with release; read with acquire. Each thread notices at its next slow allocation. */
extern TM_HIDDEN const struct tm_watcher *_Atomic tm_watcher;

TM_INLINE const struct tm_watcher *tm_current_watcher(void) {
    return atomic_load_explicit(&tm_watcher, memory_order_acquire);
}

/* Install the process's one watcher. It applies to the calling thread at once. */
void tm_watch(const struct tm_watcher *watcher);

enum tm_call { TM_CALL_ALLOC, TM_CALL_REALLOC, TM_CALL_FREE };

/* An observer is told of each plain call of some threads, but not of the calls that it makes
 * itself. token is what before() returned, and bytes the size asked for or freed. */
struct tm_observer {
    uint64_t (*before)(void);
    void (*after)(enum tm_call call, size_t bytes, uint64_t token);
};

/* Set once, with release; read with acquire. */
extern TM_HIDDEN const struct tm_observer *_Atomic tm_observer;

TM_INLINE const struct tm_observer *tm_current_observer(void) {
    return atomic_load_explicit(&tm_observer, memory_order_acquire);
}

/* Install the process's one observer. The calling thread, and each new one, starts observed. */
void tm_observe(const struct tm_observer *observer);

/* Any thread may. A thread that is not observed runs the inline paths as ever. */
TM_INLINE void tm_set_observed(struct tm_cache *cache, bool observed) {
    tm_cache_divert(cache, observed);
}

#endif
