/* readers.h: which threads are in a read section, and since when. */
#ifndef TM_LIFETIME_READERS_H
#define TM_LIFETIME_READERS_H

#include "heap/self.h"
#include "tmmalloc/epoch.h"

/* A wait for the readers that were inside when it began. One thread at a time works on it. */
struct tm_grace {
    struct tm_cache *cache; /* the next to look at; NULL once all have been passed */
    unsigned arena_index;
};

/* Begin a new epoch, whose readers see all that the caller has seen. False if that is not possible
 * now. Only one wait may be under way. */
bool tm_grace_begin(struct tm_grace *grace);

/* Look at readers, a step each, taken from *steps. True once all the earlier ones have left. */
bool tm_grace_is_over(struct tm_grace *grace, size_t *steps);

/* Fill in all but the backlog. */
void tm_readers_count(tm_epoch_stats *stats);

#endif
