/* roster.h: the threads that have called the heap, and figures by their names. Takes no lock. */
#ifndef TM_INSPECT_ROSTER_H
#define TM_INSPECT_ROSTER_H

#include "inspect/vector.h"
#include "os/threads.h"

#include <stdatomic.h>

/* All the threads of one name. Relaxed: these are statistics. */
struct tm_thread_row {
    atomic_uint state; /* publishes the name: release and acquire */
    char name[TM_THREAD_NAME_BYTES];
    atomic_bool is_watched;
    _Atomic size_t ended_threads;
    _Atomic uint64_t ended_bytes;              /* that those allocated, roughly */
    _Atomic uint64_t calls, bytes, slowest_ns; /* of the watched calls */
};

/* One for each cache. Sequentially consistent. */
struct tm_thread_entry {
    struct tm_cache *_Atomic cache;
    _Atomic int id;               /* of its owner; 0 without one */
    _Atomic size_t earlier_bytes; /* that the cache had served before this owner */
    /* For watch.c. */
    struct tm_thread_row *_Atomic row; /* under which it is watched, or NULL */
    atomic_bool is_stale, is_at_ease;
};

/* False without memory. Until then the roster is empty. */
TM_COLD bool tm_roster_start(void);
TM_COLD void tm_roster_after_fork(void);

/* The calling thread's entry, without a system call; NULL if it has no cache or there is no room.
 */
struct tm_thread_entry *tm_roster_enter(void);

/* At the calling thread's end. */
void tm_roster_leave(void);

struct tm_thread_entry *tm_roster_find(int id);

/* Never NULL: when there are too many names, the rest share a row. */
struct tm_thread_row *tm_roster_row(const char *name);

/* A row as it stands, with the threads that still run. */
struct tm_thread_sum {
    uintptr_t order;
    const struct tm_thread_row *row;
    size_t threads;
    uint64_t bytes;
};

/* A vector of those: the watched first, and then by their bytes. */
TM_COLD struct tm_vector tm_roster_sums(void);

#endif
