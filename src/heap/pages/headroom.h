/* headroom.h: memory that the background thread has mapped and faulted in ahead of the program.
 *
 * Threads take it from the front of a run while the background thread adds to the end, and they
 * hand back what is to be unmapped. Nobody waits, and nothing here needs an arena's lock.
 * tests/spin/headroom.pml is the model of a run. */
#ifndef TM_PAGES_HEADROOM_H
#define TM_PAGES_HEADROOM_H

#include "heap/pages/account.h"
#include "os/os.h"

/* What the sizes of all mappings are a multiple of. */
TM_INLINE size_t tm_mapping_unit(void) { return tm_max(TM_GRANULE, tm_os.page_size); }

struct tm_headroom {
    tm_counter size;   /* what is being kept ready; 0 while no thread sees to that */
    tm_counter misses; /* calls that went to the kernel for memory all the same */
    tm_counter demand; /* bytes taken or missed so far */
    tm_counter met;    /* how much of that the thread has made up for */
    tm_counter needed; /* a size that would have been enough so far */
};
extern TM_HIDDEN struct tm_headroom tm_headroom;

/* Set in the background thread, whose own calls miss nothing. */
extern TM_HIDDEN TM_THREAD_LOCAL bool tm_keeps_headroom;

TM_INLINE size_t tm_headroom_size(void) { return tm_read(&tm_headroom.size); }

/* Take at least *bytes of zeros, and round *bytes up to what was taken. NULL if none are ready. */
char *tm_headroom_take(size_t *bytes);

/* Whether the headroom is of this size, and half of it is ready. */
bool tm_headroom_is_ready(size_t size);

/* Have the background thread unmap a range, whose first page can be written. */
void tm_headroom_give(char *start, size_t bytes);

/* A call has taken this much that was not ready. */
void tm_headroom_note_growth(size_t bytes);

/* The rest is for one thread at a time. account is the process's, and is charged for what is ready.
 */

/* Get one more piece ready, towards this many bytes. Returns 1 if it did, 0 if there is enough, and
 * -1 if the kernel or the limit refuses. */
int tm_headroom_fill(struct tm_account *account, size_t target);

/* Unmap what has been handed back. False if there was nothing. */
bool tm_headroom_sweep(void);

/* Unmap what is ready. Any thread may. */
void tm_headroom_drop(struct tm_account *account);

/* In the child of a fork: there is no headroom, and none is mapped. */
void tm_headroom_forget(struct tm_account *account);

#endif
