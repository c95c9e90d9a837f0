/* headroom.h: memory that the background thread has mapped and faulted in ahead of the program.
 *
 * Threads take it from the front of a run while the background thread adds to the end, and they
 * hand back what is to be unmapped. Nobody waits, and nothing here needs an arena's lock.
 * tests/spin/headroom.pml is the model of the runs. */
#ifndef TM_PAGES_HEADROOM_H
#define TM_PAGES_HEADROOM_H

#include "heap/pages/account.h"
#include "os/os.h"

/* What the sizes of all mappings are a multiple of. */
TM_INLINE size_t tm_mapping_unit(void) { return tm_max(TM_GRANULE, tm_os.page_size); }

struct tm_headroom {
    struct tm_account *account; /* the process's, which is charged for what is ready */
    tm_counter size;            /* what is being kept ready; 0 while no thread sees to that */
    tm_counter misses;          /* calls that went to the kernel for memory all the same */
    tm_counter demand;          /* bytes taken or missed so far */
    tm_counter met;             /* how much of that the thread has made up for */
    tm_counter needed;          /* a size that would have been enough so far */
};
extern TM_HIDDEN struct tm_headroom tm_headroom;

/* Set in the background thread, whose own calls miss nothing. */
extern TM_HIDDEN TM_THREAD_LOCAL bool tm_keeps_headroom;

TM_INLINE size_t tm_headroom_size(void) { return tm_read(&tm_headroom.size); }

/* Take least bytes or more, up to wanted, both rounded up to the unit. Empty if none are ready. */
struct tm_span tm_headroom_take(size_t least, size_t wanted);

/* Have the background thread unmap a range, whose first page can be written. All the pages of a
 * segment can, and it may share huge pages with its neighbours. */
void tm_headroom_give(char *start, size_t bytes, bool segment);

/* A call has taken this much that was not ready. */
void tm_headroom_note_growth(size_t bytes);

/* A call is about to map this much. If the thread is far behind, unmap as much in its place. */
void tm_headroom_help(size_t bytes);

/* Whether the headroom is of this size, and the thread has nothing to add to it. */
bool tm_headroom_is_full(size_t size);

/* Unmap what is ready. */
void tm_headroom_drop(void);

/* ---- For one thread at a time ---- */

/* Get one more piece ready, towards this many bytes. Returns 1 if it did, 0 if there is enough or
 * the limit is near, and -1 if the kernel refuses. */
int tm_headroom_fill(size_t target);

/* Whether it is in huge pages. Giving back part of one splits it, and a thread that touches the
 * rest at that moment takes a fault. */
bool tm_headroom_is_huge(void);

/* Unmap one range that has been handed back, but for the parts that would split a huge page. With
 * split, go on to those. False if there was nothing. */
bool tm_headroom_sweep(bool split);

/* What is resident here beyond the size: those parts, and the end of an earlier run. */
size_t tm_headroom_surplus(void);

/* In the child of a fork: there is no headroom, and none is mapped. */
void tm_headroom_forget(void);

#endif
