/* malloc.c: the public allocation functions: the fast path, then arguments, sampling and errno. */
#include "heap/alloc.h"
#include "heap/background.h"
#include "heap/chores.h"
#include "heap/fast.h"
#include "heap/hooks.h"
#include "os/text.h"
#include "tmmalloc.h"

#include <errno.h>
#include <string.h>

static void *fail(int error) {
    errno = error;
    return NULL;
}

/* Whether a call is to be observed, and if so start that. */
TM_INLINE bool begin_observing(uint64_t *token) {
    struct tm_cache *cache = tm_thread_cache();
    if (TM_LIKELY(!cache || !atomic_load_explicit(&cache->diverted, memory_order_relaxed)) ||
        tm_self.observing)
        return false;
    tm_self.observing = true;
    *token = tm_current_observer()->before();
    return true;
}

static TM_NOINLINE void end_observing(enum tm_call call, size_t bytes, uint64_t token) {
    int saved = errno;
    tm_current_observer()->after(call, bytes, token);
    tm_self.observing = false;
    errno = saved;
}

/* Count an allocation that the inline path has not. */
TM_INLINE void *finish(void *block, size_t size) {
    tm_chores_lend();
    if (TM_UNLIKELY(!block))
        return fail(ENOMEM);
    if (tm_self.cache)
        tm_add(&tm_self.cache->allocated, size);
    if (TM_UNLIKELY(tm_read(&tm_background_is_waiting)))
        tm_background_resume();
    return block;
}

TM_NOINLINE void *tm_malloc_from(struct tm_heap *heap, size_t size, size_t alignment, bool zeroed) {
    if (!tm_is_power_of_two(alignment))
        return fail(EINVAL);
    alignment = tm_max(alignment, TM_ALIGNMENT);
    if (!heap)
        heap = tm_self.route ? tm_self.route : &tm_process_heap;
    uint64_t token = 0;
    bool observed = begin_observing(&token);
    const struct tm_watcher *watcher = tm_current_watcher();
    void *block = finish(TM_UNLIKELY(watcher) && tm_chores_sample(size)
                             ? watcher->alloc(heap, size, alignment, zeroed)
                             : tm_alloc(heap, size, alignment, TM_PLAIN, zeroed),
                         size);
    if (observed)
        end_observing(TM_CALL_ALLOC, size, token);
    return block;
}

/* A miss that a depot makes good changes no page, and needs none of the rest. */
TM_INLINE void *reload(size_t size, size_t alignment) {
    size_t cost = (size <= TM_SMALL_MAX ? size : size & tm_self.weigh) + TM_CALL_COST;
    if (TM_ANNOTATED || size - 1 >= tm_self.tables->mid_span || tm_self.credit < (ptrdiff_t)cost)
        return NULL;
    void *block = tm_cache_reload(tm_self.cache, tm_class_of(size));
    if (block && (uintptr_t)block & (alignment - 1)) {
        tm_arena_give(&block, 1);
        return NULL;
    }
    if (block) {
        tm_self.credit -= (ptrdiff_t)cost;
        *(tm_mark *)block = 0;
    }
    return block;
}

static TM_NOINLINE void *malloc_missed(size_t size) {
    void *block = reload(size, 1);
    return block ? block : tm_malloc_from(NULL, size, TM_ALIGNMENT, false);
}

void *tm_malloc(size_t size) {
    void *block = tm_fast_alloc(size);
    return TM_LIKELY(block) ? block : malloc_missed(size);
}

void *tm_calloc(size_t count, size_t size) {
    if (__builtin_mul_overflow(count, size, &size))
        return fail(ENOMEM);
    void *block = tm_fast_alloc(size);
    if (TM_UNLIKELY(!block))
        block = reload(size, 1);
    return block ? memset(block, 0, size) : tm_malloc_from(NULL, size, TM_ALIGNMENT, true);
}

static TM_NOINLINE void *aligned_alloc_missed(size_t alignment, size_t size) {
    bool valid = tm_is_power_of_two(alignment) && size <= TM_MID_MAX;
    void *block = valid ? reload(tm_round_up(size, alignment), alignment) : NULL;
    return block ? block : tm_malloc_from(NULL, size, alignment, false);
}

void *tm_aligned_alloc(size_t alignment, size_t size) {
    void *block = tm_fast_aligned_alloc(alignment, size);
    return TM_LIKELY(block) ? block : aligned_alloc_missed(alignment, size);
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
    if (!block)
        return;
    uint64_t token = 0;
    bool observed = begin_observing(&token);
    struct tm_block_info info = identify_plain(block);
    free_identified(block, info);
    if (observed)
        end_observing(TM_CALL_FREE, info.usable, token);
}

/* If all that stopped the inline path is a full magazine, the block has passed its checks. */
TM_NOINLINE void tm_free_missed(void *block) {
    const struct tm_cache *cache = tm_self.tables;
    size_t size_class = tm_map_kind(block);
    if (!TM_ANNOTATED && !tm_fast_is_slot(cache, size_class, block))
        size_class = tm_fast_block_class(cache, size_class, block);
    if (TM_ANNOTATED || !size_class || tm_is_marked(block)) {
        free_slowly(block);
        return;
    }
    *(tm_mark *)block = tm_mark_of(block);
    tm_release_to_class(block, (unsigned)size_class);
}

void tm_free(void *block) {
    if (!tm_fast_free(block))
        tm_free_missed(block);
}

static size_t usable_by_program(const void *block, struct tm_block_info info) {
    size_t usable = TM_UNLIKELY(info.type == TM_WATCHED)
                        ? tm_current_watcher()->usable_size(block, info.usable)
                        : info.usable;
    tm_annotate_show(block, usable);
    return usable;
}

size_t tm_usable_size(const void *block) {
    size_t usable = tm_fast_usable_size(block);
    return usable || !block ? usable : usable_by_program(block, identify_plain(block));
}

/* A block stays in its heap, whatever the thread's route. */
static struct tm_heap *heap_of(const void *block, struct tm_block_info info) {
    bool separable = info.kind == TM_KIND_SEPARATE || info.kind == TM_KIND_HUGE;
    return separable ? tm_arena_heap(tm_arena_of(block)) : &tm_process_heap;
}

/* A program that grows a block by half or more makes its own room. A large block gets a place with
 * room behind it instead. */
TM_INLINE size_t size_to_take(size_t usable, size_t size) {
    bool small_step = size > usable && size < usable + usable / 2;
    return small_step && size < TM_ROOM_BELOW - TM_ROOM_BELOW / 8 ? tm_with_room(size) : size;
}

static void *reallocate(void *block, size_t size) {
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
                                                : tm_chores_sample(size));
    bool exact = TM_ANNOTATED || watcher || heap->account.separate;
    size_t take = exact ? size : size_to_take(info.usable, size);
    struct tm_request request = {.size = take,
                                 .alignment = TM_ALIGNMENT,
                                 .growing =
                                     take == size && size > tm_max(info.usable, TM_LARGE_MIN),
                                 .moving = true};
    void *moved = NULL;
    if (sampled == (info.type == TM_WATCHED) &&
        (exact || size <= info.usable || size > TM_IN_PLACE_FROM))
        moved = sampled ? watcher->resize(block, info.usable, size)
                        : tm_resize(block, info, request.size);
    if (moved)
        return moved;

    size_t usable = usable_by_program(block, info);
    moved =
        sampled ? watcher->alloc(heap, size, TM_ALIGNMENT, false) : tm_alloc_for(heap, &request);
    if (!moved && size <= usable) /* shrinking never fails */
        return block;
    if (!moved && !exact && size <= TM_ROOM_BELOW && (moved = tm_resize(block, info, size)))
        return moved;
    if (!finish(moved, size))
        return NULL;
    memcpy(moved, block, tm_min(usable, size));
    info.moved = true;
    if (info.usable < TM_LARGE_MIN)
        tm_free(block);
    else
        free_identified(block, info);
    return moved;
}

static TM_NOINLINE void *realloc_slowly(void *block, size_t size) {
    uint64_t token = 0;
    bool observed = begin_observing(&token);
    block = reallocate(block, size);
    if (observed)
        end_observing(size ? TM_CALL_REALLOC : TM_CALL_FREE, size, token);
    return block;
}

void *tm_realloc(void *block, size_t size) {
    if (!block)
        return tm_malloc(size);
    /* A sound block stays, or grows into one that the cache has ready. */
    size_t usable = tm_fast_usable_size(block);
    if (!usable || !size)
        return realloc_slowly(block, size);
    if (tm_is_close(usable, size) && !tm_self.sampling) /* for a watcher it moves, and so pays */
        return block;
    bool copy = size <= TM_SMALL_MAX || (size > usable && size <= TM_LARGE_MIN);
    void *moved = copy ? tm_fast_alloc(tm_self.sampling ? size : size_to_take(usable, size)) : NULL;
    if (!moved)
        return realloc_slowly(block, size);
    memcpy(moved, block, tm_min(usable, size));
    if (!tm_fast_free(block))
        tm_free_missed(block);
    return moved;
}

bool tm_owns(const void *pointer) { return tm_map_owns(pointer); }
