/* arena.h: the middle tier of the heap, which deals in blocks of any size.
 *
 *   heap -> arenas -> segments -> pool blocks -> slabs -> slots
 *                  -> huge blocks
 *
 * An arena's lock covers everything below it. It is only ever tried: a request that finds it busy
 * goes to another arena, and a free leaves its block on the pending list. The functions here take
 * the locks that they need. */
#ifndef TM_ARENA_ARENA_H
#define TM_ARENA_ARENA_H

#include "base/handoff.h"
#include "heap/arena/classes.h"
#include "pool/tlsf.h"

#include <limits.h>

/* What a block is for. A pool block carries this in its tag, a huge block in its header. */
enum tm_type {
    TM_PLAIN = 0,
    TM_COUNTED = 4,  /* a counted object */
    TM_INTERNAL = 8, /* the library's own: a slab, a cache, a magazine */
    TM_WATCHED = 12, /* made by the watcher, which also hears of its free (see hooks.h) */
};

/* A free block outside the free lists (in a slab, a cache or a pending list) starts with its mark.
 * That shows a second free, and tells a walk that the block is not live. The mark of a counted
 * object is 0. A pending block has its link right after the mark. */
typedef uint64_t __attribute__((may_alias)) tm_mark;

/* The factor differs from run to run, and free() has it in a register already. */
TM_INLINE uint64_t tm_mark_of(const void *block) {
    return (uint64_t)(uintptr_t)block * (uintptr_t)&tm_map;
}
TM_INLINE bool tm_is_marked(const void *block) {
    return *(const tm_mark *)block == tm_mark_of(block);
}

enum {
    TM_ARENA_ROWS = sizeof(void *) > 4 ? 31 : 23,
    TM_MAGNITUDES = sizeof(size_t) * CHAR_BIT,
};

/* Blocks that have left an arena, for the program or for a cache. */
struct tm_usage {
    tm_counter slots[TM_CLASSES];
    struct {
        tm_counter blocks, bytes;
    } pool[TM_MAGNITUDES]; /* by log2 of the usable size; TM_INTERNAL blocks are left out */
};

struct tm_arena {
    /* Written under the lock. First, so that a cast leads from the pages to their arena. */
    struct tm_pages pages;

    /* The tier above keeps these here. Seldom written, so that any thread can look cheaply. */
    _Alignas(TM_CACHE_LINE) tm_counter threads; /* whose home this is */
    struct tm_cache *_Atomic caches;  /* only grows; release pairs with readers' acquire */
    struct tm_depots *_Atomic depots; /* set once, in the same way */
    struct tm_cache *next_probe;      /* where the search for a cache to reuse goes on */

    /* Blocks freed while the arena was busy. Any thread pushes; the lock's holder takes. */
    _Alignas(TM_CACHE_LINE) struct tm_handoff pending;

    _Alignas(TM_CACHE_LINE) tm_lock lock;
    struct tm_tlsf tlsf;
    tm_counter used;                       /* bytes in the pool blocks and slots that are out */
    tm_counter sparse_bytes;               /* of the slabs in the sparse lists */
    uint64_t sparse_classes[2];            /* bit c: sparse[c] is not empty */
    struct tm_link *partial[TM_CLASSES];   /* slabs with a free slot */
    struct tm_link *sparse[TM_SLAB_KINDS]; /* plain slabs that have become nearly empty */
    struct tm_usage usage;
    struct tm_tlsf_row rows[TM_ARENA_ROWS];
};

/* The process heap, or a separate one. */
struct tm_heap {
    struct tm_account account;        /* first, so that a cast leads from it to its heap */
    struct tm_arena *_Atomic *arenas; /* a slot is set once: release, for tm_heap_arena() */
    unsigned arena_capacity;
    _Atomic unsigned arena_count; /* relaxed: slots below it may still be NULL */
};

extern TM_HIDDEN struct tm_heap tm_process_heap;

/* Where a thread looks first. */
struct tm_seat {
    struct tm_arena *home; /* in the process heap; NULL while the thread has no cache */
    struct tm_arena *last; /* in the process heap: the one that served last */
    unsigned lender;       /* the index of the arena that last served in place of the home */
    unsigned cursor;       /* where the thread's rounds of the arenas go on */
};
extern TM_HIDDEN TM_THREAD_LOCAL struct tm_seat tm_seat;

struct tm_request {
    size_t size, alignment;
    enum tm_type type;
    bool zeroed;          /* the caller will zero the block, and wants to hear of fresh */
    bool growing;         /* for realloc: the block is likely to grow again */
    bool moving;          /* for realloc: the free that follows pays for the whole call */
    unsigned slab_class;  /* a class that has slabs, if slots will do; otherwise 0 */
    bool earned;          /* the class is used enough to be worth a new slab */
    unsigned count;       /* how many are wanted, up to TM_BATCH */
    void **blocks;        /* receives them from index 0; the last is best used first */
    struct tm_span fresh; /* receives a part of the block that reads as zeros untouched */
};

struct tm_block_info {
    uint16_t kind;
    bool moved; /* it is freed because realloc has copied it */
    enum tm_type type;
    size_t usable;
};

TM_INLINE unsigned tm_heap_arena_count(struct tm_heap *heap) {
    unsigned count = atomic_load_explicit(&heap->arena_count, memory_order_relaxed);
    return count < heap->arena_capacity ? count : heap->arena_capacity;
}

/* NULL while the arena is being made. */
TM_INLINE struct tm_arena *tm_heap_arena(struct tm_heap *heap, unsigned index) {
    return atomic_load_explicit(&heap->arenas[index], memory_order_acquire);
}

TM_INLINE struct tm_heap *tm_arena_heap(const struct tm_arena *arena) {
    return (struct tm_heap *)arena->pages.account;
}

TM_INLINE struct tm_arena *tm_segment_arena(const struct tm_segment *segment) {
    return (struct tm_arena *)segment->pages;
}

TM_INLINE enum tm_type tm_block_type(const void *block) {
    return (enum tm_type)(tm_tag(block) & TM_TAG_TYPE);
}

TM_INLINE bool tm_arena_try(struct tm_arena *arena) { return tm_try_lock(&arena->lock); }
TM_INLINE void tm_arena_unlock(struct tm_arena *arena) { tm_unlock(&arena->lock); }

/* ---- arena.c ---- */

/* For bulk work only: keep trying. False if the arena is frozen, or is still busy when *waited_ms,
 * which starts at 0 and is summed over all the arenas of one job, has reached TM_INSIST_MS. */
bool tm_arena_insist(struct tm_arena *arena, unsigned *waited_ms);

/* The arena of any block. */
struct tm_arena *tm_arena_of(const void *block);

/* What a block is. Stops the program if it is not a live block of ours. A counted object's layer
 * must see for itself that the object is not free. */
struct tm_block_info tm_identify(const void *block);

/* Make an identified block free: undo what the program did to its pages, and mark it. */
void tm_arena_retire(void *block, struct tm_block_info info);

/* Return blocks[0] to its arena, and with it a bounded number of the others that are from there
 * too. They are retired, and at most TM_BATCH. Returns how many are left, now at the front. */
unsigned tm_arena_give(void **blocks, unsigned count);

/* Make a pool block or a huge block hold size bytes without a copy. Returns its address, or NULL.
 */
void *tm_arena_resize(void *block, struct tm_block_info info, size_t size);

/* A block for the library itself, aligned to a cache line, from an arena that the caller holds. */
void *tm_arena_alloc_internal(struct tm_arena *arena, size_t size);

/* ---- heap.c ---- */

/* Serve a request from the calling thread's home arena, another one, or a new one. Returns how many
 * blocks it got; if more than one was wanted, they come marked. It passes over the heap's arenas
 * three times at most. */
unsigned tm_heap_serve(struct tm_heap *heap, struct tm_request *request);

/* Lock the arena of the process heap that is home to the fewest threads, or failing that any other,
 * or a new one. NULL if there is no memory. */
struct tm_arena *tm_heap_lock_new_home(void);

/* Give back all of a separate heap's memory, live blocks included. No thread may be using it. */
void tm_heap_dismantle(struct tm_heap *heap);

/* Make all that the process heap has mapped so far resident, and if asked for good. Bulk work. */
void tm_heap_warm(bool pin);

/* ---- purge.c: each step is bounded, and returns false if it had nothing to do ---- */

/* Give back the oldest idle pages while the account is over its allowance, as far as a call with a
 * block of this size may. With expire, also those that have been idle for purge_delay. */
bool tm_heap_purge_step(struct tm_heap *heap, size_t size, bool expire);

/* Free an arena's pending blocks, or dissolve a sparse slab. */
bool tm_heap_tidy_step(struct tm_heap *heap);

/* Give back all the free memory of the heap's arenas. Bulk work. Busy arenas are skipped: after
 * insisting for a while, or if memory has run out at once. */
void tm_heap_purge(struct tm_heap *heap, bool out_of_memory);

/* ---- park.c: the background thread's way to shrink and regrow the process heap ---- */

/* Give back an empty segment, or the whole huge pages of a large hole, or with split all its pages.
 * False if there is none. */
bool tm_park_step(bool split);

/* Fault in one parked hole again, and free it. Returns its size, or 0. */
size_t tm_unpark_step(void);

/* Fault in the cold segments, release those that only parked holes keep, and if asked dissolve the
 * sparse slabs. False if some are left for a later tour. */
bool tm_park_tour(bool dissolve);

/* In the child of a fork, where the list may be torn: what is parked stays so. */
void tm_park_forget(void);

#endif
