/* watcher.c: allocating, resizing and freeing watched blocks. */
#include "inspect/watcher.h"

#include "heap/alloc.h"
#include "heap/arena/arena.h"
#include "heap/arena/walk.h"
#include "heap/hooks.h"
#include "inspect/check.h"
#include "inspect/profile.h"
#include "lifetime/separate.h"
#include "options/options.h"
#include "pool/annotate.h"
#include "tmmalloc/rc.h"

#include <string.h>

/* A copy of a block's address in a scratch register would hide its leak from a search on a signal.
 */
#if __has_attribute(zero_call_used_regs) && (defined __x86_64__ || defined __aarch64__)
#define LEAVES_NO_TRACE __attribute__((zero_call_used_regs("all-gpr")))
#else
#define LEAVES_NO_TRACE
#endif

static unsigned stack_depth;

/* Also the guard against re-entry, for an unwinder that allocates. */
static TM_THREAD_LOCAL bool is_paused;

bool tm_watcher_pause(bool paused) {
    bool before = is_paused;
    is_paused = paused;
    return before;
}

static tm_stack_id stack_above(const void *caller) {
    if (tm_watcher_pause(true))
        return 0;
    tm_stack_id stack = tm_stack_here(caller, stack_depth);
    tm_watcher_pause(false);
    return stack;
}

/* Beyond PTRDIFF_MAX, which the heap refuses, nothing is added that could wrap. */
static size_t room_for(size_t size) {
    size_t extra = sizeof(struct tm_trailer) + (tm_watching.check ? tm_canary_for(size) : 0);
    return size > PTRDIFF_MAX ? size : tm_max(size, sizeof(tm_mark)) + extra;
}

static void label(void *block, size_t size, tm_stack_id stack) {
    size_t usable = tm_identify(block).usable;
    tm_annotate_show(block, usable);
    tm_trailer_write(block, usable, (struct tm_trailer){.size = size, .allocated_at = stack});
    if (tm_watching.check)
        tm_check_arm(block, usable, size);
    tm_annotate_hide((char *)block + size, usable - size);
    tm_profile_add(stack, size);
}

static void *obtain(struct tm_heap *heap, size_t room, size_t alignment, bool zeroed) {
    /* An old pointer in bytes that the program never wrote would hide a leak. */
    zeroed |= tm_watching.leaks;
    void *block = tm_alloc(heap, room, alignment, TM_WATCHED, zeroed);
    if (!block && tm_watching.check && tm_check_let_go())
        block = tm_alloc(heap, room, alignment, TM_WATCHED, zeroed);
    return block;
}

LEAVES_NO_TRACE static void *watched_alloc(struct tm_heap *heap, size_t size, size_t alignment,
                                           bool zeroed) {
    if (is_paused)
        return tm_alloc(heap, size, alignment, TM_PLAIN, zeroed);
    tm_stack_id stack = stack_above(__builtin_return_address(0));
    tm_check_begin_change();
    void *block = obtain(heap, room_for(size), alignment, zeroed);
    if (block)
        label(block, size, stack);
    tm_check_end_change();
    return block;
}

__attribute__((no_sanitize("thread"))) static size_t watched_size(const void *block,
                                                                  size_t usable) {
    TM_UNCHECKED;
    const struct tm_trailer *trailer = tm_trailer_of(block, usable);
    return trailer ? trailer->size : 0;
}

static void retire(void *block, size_t usable, struct tm_trailer trailer) {
    tm_profile_remove(trailer.allocated_at, trailer.size);
    if (tm_watching.check) {
        trailer.freed_at = stack_above(NULL); /* free() may have come here by tail calls */
        trailer.freed_at += trailer.freed_at ? 0 : TM_STACK_UNKNOWN;
        tm_check_hold(block, usable, trailer);
    } else {
        tm_release(block);
    }
}

static void watched_free(void *block, size_t usable) {
    TM_UNCHECKED;
    tm_check_begin_change();
    retire(block, usable, tm_check_live(block, usable));
    tm_check_end_change();
}

/* A block that outgrows its room gets an eighth more, so small steps copy each byte a few times. */
static void *resize(void *block, size_t usable, size_t size, const void *caller) {
    struct tm_trailer old = tm_check_live(block, usable);
    if (size > PTRDIFF_MAX / 2)
        return NULL;
    size_t room = room_for(size), ample = room + (size > old.size ? size / 8 : 0);
    tm_stack_id stack = tm_is_small_step(old.size, size) ? old.allocated_at : stack_above(caller);
    bool fits = room <= usable && usable - room <= room / 4 + TM_BLOCK_MIN;
    /* When checking, a move exposes the program's stale pointers to the old place. */
    char *resized = fits || tm_watching.check ? NULL : tm_resize(block, tm_identify(block), ample);
    if (fits || resized) {
        resized = fits ? block : resized;
        tm_profile_remove(old.allocated_at, old.size);
        tm_annotate_show(resized, size);
        if (tm_watching.leaks && size > old.size && size - old.size <= TM_MIB)
            memset(resized + old.size, 0, size - old.size);
    } else {
        if (!(resized = obtain(tm_arena_heap(tm_arena_of(block)), ample, TM_ALIGNMENT, false)))
            return NULL;
        memcpy(resized, block, tm_min(old.size, size));
        retire(block, usable, old);
    }
    label(resized, size, stack);
    return resized;
}

LEAVES_NO_TRACE static void *watched_resize(void *block, size_t usable, size_t size) {
    TM_UNCHECKED;
    tm_check_begin_change();
    block = resize(block, usable, size, __builtin_return_address(0));
    tm_check_end_change();
    return block;
}

static bool forget(const struct tm_live *live, void *unused) {
    (void)unused;
    if (live->type == TM_WATCHED) {
        struct tm_trailer trailer = tm_check_live(live->block, live->usable);
        tm_profile_remove(trailer.allocated_at, trailer.size);
    }
    return true;
}

static void forget_heap(struct tm_heap *heap) { tm_walk_live(heap, false, forget, NULL); }

static TM_COLD void start(void) {
    static const struct tm_watcher watcher = {tm_profile_gap, watched_alloc, watched_size,
                                              watched_resize, watched_free};
    tm_watching.leaks = tm_option(leaks) || tm_option(leak_status);
    tm_watching.check = tm_option(check);
    bool all = tm_watching.leaks || tm_watching.check;
    size_t density = tm_option(top) && !tm_option(profile) ? 32 : 1; /* to suit short runs too */
    tm_watching.rate = all ? 0 : tm_min(tm_option(profile_rate), 1024 * TM_MIB) / density;
    bool only_shown = all && !tm_option(profile) && !tm_option(top) && !tm_option(suppressions);
    stack_depth = only_shown ? TM_FRAMES_SHOWN : TM_FRAMES_MOST;
    if (!tm_stacks_start(!tm_watching.rate) || (tm_watching.check && !tm_check_start()))
        return;
    if (tm_watching.check)
        tm_rc_check(NULL); /* turns on the counted objects' own checks */
    tm_separate_on_destroy(forget_heap);
    tm_watch(&watcher);
}

bool tm_watcher_start(void) {
    static pthread_once_t started = PTHREAD_ONCE_INIT;
    pthread_once(&started, start);
    return tm_current_watcher() != NULL;
}
