/* malloc.c: the public allocation functions: the fast path, then arguments, sampling and errno. */
#include "heap/malloc.h"

#include "heap/alloc.h"
#include "heap/arena.h"
#include "heap/chores.h"
#include "heap/fast.h"
#include "heap/hooks.h"
#include "heap/thread.h"
#include "os/text.h"
#include "tmmalloc.h"

#include <errno.h>
#include <string.h>

static void *fail(int error) {
    errno = error;
    return NULL;
}

TM_NOINLINE void *tm_malloc_from(struct tm_heap *heap, size_t size, size_t alignment, bool zeroed) {
    if (!tm_is_power_of_two(alignment))
        return fail(EINVAL);
    alignment = tm_max(alignment, TM_ALIGNMENT);
    if (!heap)
        heap = tm_self.route ? tm_self.route : &tm_process_heap;
    tm_thread_cache();
    void *block = TM_UNLIKELY(tm_chores_spend(heap, size))
                      ? tm_current_watcher()->alloc(heap, size, alignment, zeroed)
                      : tm_alloc(heap, size, alignment, TM_PLAIN, zeroed);
    return block ? block : fail(ENOMEM);
}

void *tm_malloc(size_t size) {
    void *block = tm_fast_alloc(size);
    return block ? block : tm_malloc_from(NULL, size, TM_ALIGNMENT, false);
}

void *tm_calloc(size_t count, size_t size) {
    if (__builtin_mul_overflow(count, size, &size))
        return fail(ENOMEM);
    void *block = tm_fast_alloc(size);
    return block ? memset(block, 0, size) : tm_malloc_from(NULL, size, TM_ALIGNMENT, true);
}

void *tm_aligned_alloc(size_t alignment, size_t size) {
    void *block = tm_fast_aligned_alloc(alignment, size);
    return block ? block : tm_malloc_from(NULL, size, alignment, false);
}

/* Identify a block that the program hands in, which must be one that it was given. */
static struct tm_block_info identify_plain(const void *block) {
    struct tm_block_info info = tm_identify(block);
    if (TM_UNLIKELY(info.type == TM_COUNTED || info.type == TM_INTERNAL))
        tm_fatal("invalid pointer %p: %s", block,
                 info.type == TM_COUNTED ? "it belongs to a counted object"
                                         : "it is the allocator's own");
    return info;
}

static void free_identified(void *block, struct tm_block_info info) {
    if (TM_UNLIKELY(info.type == TM_WATCHED))
        tm_current_watcher()->free(block, info.usable);
    else
        tm_release_as(block, info);
}

static TM_NOINLINE void free_slowly(void *block) {
    if (block)
        free_identified(block, identify_plain(block));
}

void tm_free(void *block) {
    if (!tm_fast_free(block))
        free_slowly(block);
}

static size_t usable_by_program(const void *block, struct tm_block_info info) {
    size_t usable = TM_UNLIKELY(info.type == TM_WATCHED)
                        ? tm_current_watcher()->usable_size(block, info.usable)
                        : info.usable;
    tm_annotate_show(block, usable);
    return usable;
}

size_t tm_usable_size(const void *block) {
    return block ? usable_by_program(block, identify_plain(block)) : 0;
}

/* A block stays in its heap, whatever the thread's route. */
static struct tm_heap *heap_of(const void *block, struct tm_block_info info) {
    bool separable = info.kind == TM_KIND_SEPARATE || info.kind == TM_KIND_HUGE;
    return separable ? tm_arena_of(block)->heap : &tm_process_heap;
}

static void *alloc_successor(struct tm_heap *heap, struct tm_block_info info, size_t size) {
    /* With a watcher the caller has paid already, and the fast path would charge again. */
    void *block = heap->separate || tm_self.weigh ? NULL : tm_fast_alloc(size);
    if (block)
        return block;
    tm_chores_nudge(heap);
    return tm_alloc_for(heap,
                        &(struct tm_request){.size = size,
                                             .alignment = TM_ALIGNMENT,
                                             .growing = size > tm_max(info.usable, TM_MID_MAX)});
}

static TM_NOINLINE void *realloc_slowly(void *block, size_t size) {
    struct tm_block_info info = identify_plain(block);
    if (!size) {
        free_identified(block, info);
        return NULL;
    }
    /* To a watcher this is a new allocation, whether or not the block has to move. */
    struct tm_heap *heap = heap_of(block, info);
    const struct tm_watcher *watcher = tm_current_watcher();
    bool sampled = TM_UNLIKELY(watcher) && (tm_is_small_step(usable_by_program(block, info), size)
                                                ? info.type == TM_WATCHED
                                                : tm_chores_spend(heap, size));
    void *moved = NULL;
    if (sampled == (info.type == TM_WATCHED))
        moved = sampled ? watcher->resize(block, info.usable, size) : tm_resize(block, info, size);
    if (moved)
        return moved;

    size_t usable = usable_by_program(block, info);
    moved = sampled ? watcher->alloc(heap, size, TM_ALIGNMENT, false)
                    : alloc_successor(heap, info, size);
    if (!moved)
        return size <= usable ? block : fail(ENOMEM); /* shrinking never fails */
    memcpy(moved, block, tm_min(usable, size));
    tm_free(block);
    return moved;
}

void *tm_realloc(void *block, size_t size) {
    if (!block)
        return tm_malloc(size);
    /* A sound slab block stays, or moves to a block that the cache has ready. */
    unsigned kind = tm_entry_kind(tm_map_entry(block));
    if (TM_ANNOTATED || !tm_slot_is_aligned(block, tm_small_reciprocals[kind]) ||
        tm_is_marked(block) || !size)
        return realloc_slowly(block, size);
    struct tm_block_info info = {kind, TM_PLAIN, tm_class_sizes[kind]};
    if (tm_is_close(info, size) && !tm_self.weigh) /* for a watcher it moves, and so pays */
        return block;
    void *moved = tm_fast_alloc(size);
    if (!moved)
        return realloc_slowly(block, size);
    memcpy(moved, block, tm_min(info.usable, size));
    if (!tm_fast_free(block))
        free_slowly(block);
    return moved;
}

bool tm_owns(const void *pointer) { return tm_map_owns(pointer); }
