/* types.h: the heap's shared structures, and who may write what.
 *
 *   heap -> arenas -> segments -> pool blocks -> slabs -> slots
 *                  -> huge blocks
 *
 * An arena's lock covers everything below it. It is only ever tried, never waited for. */
#ifndef TM_HEAP_TYPES_H
#define TM_HEAP_TYPES_H

#include "heap/handoff.h"
#include "heap/ring.h"
#include "heap/stock.h"
#include "os/os.h"
#include "pool/tlsf.h"

#include <limits.h>

/* The most blocks that one call moves between a cache and the arenas, or takes off a pending list.
 */
enum { TM_BATCH = 64 };

/* The same where each block is in a slab of its own, and so costs a few cache misses. */
enum { TM_SCATTERED_BATCH = 24 };

/* The most memory that one call gives back to the kernel. */
#define TM_PURGE_STEP (256 * TM_KIB)

#define TM_CACHE_LINE 64

/* A figure that one thread writes at a time and any thread reads. Relaxed: it publishes nothing. */
typedef _Atomic size_t tm_counter;

TM_INLINE size_t tm_read(const tm_counter *counter) {
    return atomic_load_explicit((tm_counter *)counter, memory_order_relaxed);
}
TM_INLINE void tm_write(tm_counter *counter, size_t value) {
    atomic_store_explicit(counter, value, memory_order_relaxed);
}
TM_INLINE void tm_add(tm_counter *counter, size_t n) { tm_write(counter, tm_read(counter) + n); }
TM_INLINE void tm_subtract(tm_counter *counter, size_t n) { tm_add(counter, -n); }

/* What a block is for. A pool block carries this in its tag, a huge block in its descriptor. */
enum tm_type {
    TM_PLAIN = 0,
    TM_COUNTED = 4,  /* a counted object */
    TM_INTERNAL = 8, /* the library's own: a slab, a cache, a descriptor */
    TM_WATCHED = 12, /* made by the watcher, which also hears of its free (see hooks.h) */
};

/* A free block outside the free lists (in a slab, a cache or a pending list) starts with its mark.
 * That shows a second free, and tells a walk that the block is not live. The mark of a counted
 * object is 0. A pending block has its link right after the mark. */
typedef uint64_t __attribute__((may_alias)) tm_mark;

TM_INLINE uint64_t tm_mark_of(const void *block) { return tm_os.secret ^ (uintptr_t)block; }
TM_INLINE bool tm_is_marked(const void *block) {
    return *(const tm_mark *)block == tm_mark_of(block);
}

struct tm_span {
    char *start, *end;
};

/* The state of 64 pages, a bit each. Only a page wholly inside a free block, clear of its links and
 * its footer, can be clean or idle. */
struct tm_page_bits {
    uint64_t clean; /* reads as zeros and takes no memory */
    uint64_t idle;  /* takes memory, and could be purged */
    uint64_t old;   /* idle ever since the last sweep */
};

/* A stretch of whole granules that an arena divides into pool blocks. */
struct tm_segment {
    struct tm_link link;
    /* Written once. Whoever holds one of the segment's blocks may read these without the lock. */
    struct tm_arena *arena;
    size_t bytes;
    struct tm_run run;
    /* A pinned segment stays resident: none of its pages is ever clean or idle. */
    bool pinned;
    size_t committed, idle; /* bytes that are not clean, and bytes that are idle */
    struct tm_page_bits pages[];
};

/* A block with memory of its own; or, in the dying list, memory on its way back to the kernel. */
struct tm_huge {
    struct tm_link link;
    struct tm_arena *arena;
    struct tm_span memory;
    char *block; /* NULL for the tail that a shrinking block has left */
    enum tm_type type;
};

enum {
    TM_ARENA_ROWS = sizeof(void *) > 4 ? 31 : 23,
    TM_MAGNITUDES = sizeof(size_t) * CHAR_BIT,
};

/* Blocks that have left an arena, for the program or for a thread's cache. */
struct tm_usage {
    tm_counter slots[TM_CLASSES];
    struct {
        tm_counter blocks, bytes;
    } pool[TM_MAGNITUDES]; /* by log2 of the usable size; TM_INTERNAL blocks are left out */
    tm_counter huge_blocks, huge_bytes;
};

struct tm_arena {
    /* Seldom written, so that other threads can look here cheaply. */
    struct tm_heap *heap;
    _Atomic size_t threads;          /* whose home this is; relaxed: it only spreads the load */
    tm_counter swept_at;             /* low bits of the time at which the last sweep ended */
    tm_counter has_grown;            /* 1: a sweep is due for that reason */
    tm_counter dying_bytes;          /* in the dying list */
    struct tm_cache *_Atomic caches; /* only grows; release pairs with readers' acquire */

    /* Blocks freed while the arena was busy. Any thread pushes; the lock's holder takes. */
    _Alignas(TM_CACHE_LINE) struct tm_handoff pending;

    /* 0, or the generation of its holder. Taken with acquire, which pairs with the last holder's
     * release. Everything below is written under it. */
    _Alignas(TM_CACHE_LINE) _Atomic unsigned lock;
    struct tm_tlsf tlsf;
    tm_counter mapped, committed, idle; /* bytes, summed over the segments */
    tm_counter used;                    /* bytes of the segments in blocks and slots that are out */
    tm_counter sparse_slabs;
    uint64_t sparse_classes; /* bit c: sparse[c] is not empty */
    struct tm_link *segments, *huge, *dying;
    struct tm_segment *sweep_segment; /* with sweep_word, where the sweep is; NULL between sweeps */
    size_t sweep_word;
    size_t growth_mark;          /* the committed bytes at which has_grown is set */
    struct tm_cache *next_probe; /* where the search for a cache to reuse goes on */
    void *spare_leaf;
    size_t huge_peak;                     /* of usage.huge_bytes */
    struct tm_link *partial[TM_CLASSES];  /* slabs with a free slot */
    struct tm_link *sparse[TM_FIRST_MID]; /* small slabs that have become nearly empty */
    struct tm_usage usage;
    struct tm_tlsf_row rows[TM_ARENA_ROWS];
};

/* The process heap, or a separate one. */
struct tm_heap {
    /* Written before the heap is shared. */
    struct tm_heap *parent; /* whose reserve and limit apply too; NULL in the caller's memory */
    struct tm_arena *_Atomic *arenas; /* a slot is set once: release, for tm_heap_arena() */
    unsigned arena_capacity;
    bool separate;
    bool confined; /* has only its stock, and never asks the kernel */

    struct tm_stock *_Atomic stock; /* set once: release, for tm_heap_stock() */
    _Atomic unsigned arena_count;   /* relaxed: slots below it may still be NULL */
    tm_counter limit;               /* on committed */

    /* Any thread changes these, with relaxed read-modify-writes. Children's bytes are included. */
    _Alignas(TM_CACHE_LINE) tm_counter mapped;
    tm_counter committed; /* mapped, less the clean pages: what can be resident */
    tm_counter peak_mapped, peak_committed;
    tm_counter overflows; /* how often the reserve did not suffice and the kernel was asked */
};

extern TM_HIDDEN struct tm_heap tm_process_heap;

TM_INLINE unsigned tm_heap_arena_count(struct tm_heap *heap) {
    unsigned count = atomic_load_explicit(&heap->arena_count, memory_order_relaxed);
    return count < heap->arena_capacity ? count : heap->arena_capacity;
}

/* NULL while the arena is being made. */
TM_INLINE struct tm_arena *tm_heap_arena(struct tm_heap *heap, unsigned index) {
    return atomic_load_explicit(&heap->arenas[index], memory_order_acquire);
}

/* The stock that a heap draws on first, or NULL. */
TM_INLINE struct tm_stock *tm_heap_stock(struct tm_heap *heap) {
    return atomic_load_explicit(heap->parent ? &heap->parent->stock : &heap->stock,
                                memory_order_acquire);
}

TM_INLINE unsigned tm_heap_kind(const struct tm_heap *heap) {
    return heap->separate ? TM_KIND_SEPARATE : TM_KIND_POOL;
}

/* How far an arena may go to serve a request. */
enum tm_reach {
    TM_REACH_RESIDENT, /* only pages that take memory already */
    TM_REACH_MAPPED,   /* clean pages too */
    TM_REACH_GROW,     /* a new segment too */
};

/* A request to the arenas. */
struct tm_request {
    size_t size, alignment;
    enum tm_type type;
    bool zeroed;         /* the caller will zero the block, and wants to hear of fresh */
    bool growing;        /* for realloc: the block is likely to grow again */
    unsigned slab_class; /* a class that has slabs, if slots will do; otherwise 0 */
    unsigned count;      /* how many are wanted, up to TM_BATCH; more than 1 only with slab_class */
    void **blocks;       /* receives them from index 0; the last is best used first */
    struct tm_span
        fresh; /* receives a part of the block that reads as zeros without being touched */
};

#endif
