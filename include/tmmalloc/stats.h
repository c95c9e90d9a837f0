/* stats.h: figures on a heap, while the program runs. A NULL heap is the process heap.
 *
 * Reading them stops no other thread, so they are close rather than exact while threads run. */
#ifndef TMMALLOC_STATS_H
#define TMMALLOC_STATS_H

#include "base.h"

TM_BEGIN_DECLS

struct tm_heap;

/* Sizes are bytes. Later releases may add fields at the end. In the process heap, the committed and
 * mapped figures include the separate heaps that are not in the caller's memory. */
typedef struct tm_stats {
    size_t live_bytes, live_blocks;         /* held by the program, at their usable sizes */
    size_t huge_bytes, huge_blocks;         /* those of them with a mapping of their own */
    size_t cached_bytes, cached_blocks;     /* free, in the threads' caches */
    size_t free_bytes, largest_free;        /* in the free lists; the largest is within a 32nd */
    size_t dirty_bytes;                     /* free pages that have yet to go back to the kernel */
    size_t committed_bytes, peak_bytes;     /* what can be resident, and the most that has been */
    size_t mapped_bytes, peak_mapped_bytes; /* address space */
    size_t limit_bytes;                     /* on committed_bytes; SIZE_MAX without one */
    size_t arenas;
    size_t pending_blocks; /* freed while their arena was busy, and still counted as live */

    /* Of the whole process, whichever heap is asked. */
    size_t threads;           /* that have a cache */
    size_t system_calls;      /* on memory, since the start */
    size_t reserve_bytes;     /* 0 without a reserve */
    size_t reserve_overflows; /* how often it ran out and the kernel was asked */
    size_t reserve_needed;    /* a reserve that would have served the run so far */
    size_t deferred_backlog;  /* entries that wait in queues, and in cascades under a budget */
    size_t epoch_backlog;     /* retired blocks that wait for readers */
    size_t stalled_readers;   /* readers that hold those back */

    double fragmentation; /* 1 - largest_free / free_bytes */

    /* Of the whole process again. */
    size_t headroom_bytes;  /* 0 without headroom */
    size_t headroom_misses; /* calls that found it used up, and asked the kernel themselves */
    size_t headroom_needed; /* a headroom that would have served the run so far; 0 if unknown */
} tm_stats;

/* Fill stats, whose size is given as sizeof *stats. Fields that the library lacks become 0.
 *
 * Errors: none.
 * Cost:   linear in the number of arenas and threads. No lock, allocation or system call. */
TM_API void tm_get_stats(struct tm_heap *heap, tm_stats *stats, size_t stats_size);

/* The live blocks whose usable size is from min_size to max_size, in one kind of memory. Later
 * releases may add fields at the end. */
typedef struct tm_size_class {
    const char *kind; /* static text: "slab", "counted" (slabs of them), "pool" or "huge" */
    size_t min_size, max_size;
    size_t blocks, bytes;
} tm_size_class;

/* Fill up to count classes, each of class_size = sizeof *classes bytes, with those that are in use.
 * Returns how many are in use, which may be more than count.
 *
 * Errors: none.
 * Cost:   as tm_get_stats(). */
TM_API size_t tm_get_size_classes(struct tm_heap *heap, tm_size_class *classes, size_t count,
                                  size_t class_size);

/* The live counted objects of one type (see tmmalloc/rc.h). Later releases may add fields at the
 * end. */
typedef struct tm_type_usage {
    const char *name;      /* the type's own text, or "(unnamed)" */
    size_t objects, bytes; /* bytes are those of their blocks */
} tm_type_usage;

/* Fill up to count types, each of type_size = sizeof *types bytes, with those that have live
 * objects, most bytes first. Returns how many have, which may be more than count.
 *
 * Errors: returns 0 if there is no memory for the tally.
 * Cost:   a walk over the counted objects. No other thread waits for it. */
TM_API size_t tm_get_type_usage(tm_type_usage *types, size_t count, size_t type_size);

typedef enum tm_stats_format {
    TM_STATS_SUMMARY, /* a few lines, as the option stats prints at exit */
    TM_STATS_TEXT,    /* those, the size classes and the counted objects by type */
    TM_STATS_JSON,    /* everything, as one line */
} tm_stats_format;

/* Write the figures to a file descriptor, without stdio or malloc(). Returns 0.
 *
 * Errors: -1 with errno set as by write(), or to EINVAL for an unknown format.
 * Cost:   as tm_get_stats(), plus the writing, plus tm_get_type_usage() unless it is a summary. */
TM_API int tm_write_stats(struct tm_heap *heap, int fd, tm_stats_format format);

TM_END_DECLS

#endif
