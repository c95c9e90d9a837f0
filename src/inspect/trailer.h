/* trailer.h: the record at the end of each block that profiles, leak reports and the checking mode
 * know of. A profile alone gives one to a sample of the blocks, and the other two to every one.
 *
 *   | the program's bytes | canary, when checking | slack | struct tm_trailer | */
#ifndef TM_INSPECT_TRAILER_H
#define TM_INSPECT_TRAILER_H

#include "inspect/stacks.h"

struct tm_trailer {
    size_t size; /* as the program asked */
    tm_stack_id allocated_at;
    tm_stack_id freed_at; /* not 0 while the checking mode holds the block back */
    uintptr_t seal; /* over the fields before, so that they are not trusted after an overflow */
};

/* Written once, before the first block gets a trailer. */
struct tm_watching {
    bool leaks, check;
    size_t rate; /* the mean distance between samples in bytes, or 0 for every block */
};
extern TM_HIDDEN struct tm_watching tm_watching;

/* The trailer of a TM_WATCHED block, or NULL if it is smashed or not written yet. */
struct tm_trailer *tm_trailer_of(const void *block, size_t usable);
void tm_trailer_write(void *block, size_t usable, struct tm_trailer trailer);

/* Whether a TM_WATCHED block has been freed by the program, though the heap takes it for live. */
bool tm_trailer_says_freed(const void *block, size_t usable);

#endif
