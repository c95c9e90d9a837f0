/* watcher.h: the one watcher behind profiles, leak reports and the checking mode. A profile alone
 * has it see a sample of the allocations, and the other two every one.
 *
 *   | the program's bytes | canary, when checking | slack | struct tm_trailer | */
#ifndef TM_INSPECT_WATCHER_H
#define TM_INSPECT_WATCHER_H

#include "inspect/stacks.h"

struct tm_trailer {
    size_t size; /* as the program asked */
    tm_stack_id allocated_at, freed_at;
    uintptr_t seal; /* over the fields before, so that they are not trusted after an overflow */
};

/* Written once, before the watcher is installed. */
struct tm_watching {
    bool leaks, check;
    size_t rate; /* the mean distance between samples in bytes, or 0 for every block */
};
extern TM_HIDDEN struct tm_watching tm_watching;

/* Install the watcher as the options say, unless that is done. False if it cannot be. */
bool tm_watcher_start(void);

/* The trailer of a TM_WATCHED block, or NULL if it is smashed or not written yet. */
struct tm_trailer *tm_trailer_of(const void *block, size_t usable);
void tm_trailer_write(void *block, size_t usable, struct tm_trailer trailer);

/* Leave the calling thread's allocations unwatched, or watch them again. Returns the old state. */
bool tm_watcher_pause(bool paused);

#endif
