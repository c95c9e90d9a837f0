/* counted_walk.h: going over the counted slabs by address, a little at a time and with no lock.
 *
 * A place in the walk is a number, so it stays good whatever the heap does in between. One thread
 * walks at a time. During a call no other makes or frees a counted object, but they may use malloc,
 * and so give an empty slab back. Every counted block of up to TM_COUNTED_MAX bytes is in a slab.
 */
#ifndef TM_HEAP_COUNTED_WALK_H
#define TM_HEAP_COUNTED_WALK_H

#include "heap/arena/arena.h"

#define TM_WALK_END UINT64_MAX

/* Move *at on by a bounded amount of looking. True if it now lies in a counted slab. After the last
 * it becomes TM_WALK_END. */
bool tm_counted_seek(uint64_t *at);

/* Store up to most used slots of the slab around *at, from there on, and move *at past them, or
 * past the slab. Returns how many. */
size_t tm_counted_slots(uint64_t *at, char **blocks, size_t most);

/* Whether an address, which may be stale or unmapped, is the start of a used slot. */
bool tm_counted_is_slot(const void *block);

TM_INLINE bool tm_is_in_counted_slab(const void *p) {
    return tm_entry_kind(tm_map_entry(p)) == TM_KIND_COUNTED_SLAB;
}

/* The start of the slot around p, which the caller holds. Any thread may ask at any time. */
char *tm_counted_slot_around(const void *p);

/* About how many bytes the program has allocated from the process heap. Bounded. */
size_t tm_bytes_in_use(void);

/* For the slabs: one has been made, */
void tm_counted_slab_added(const void *slab);
/* and an empty one is to become TM_KIND_POOL. False if the walk is reading it, and it must stay. */
bool tm_counted_slab_retract(const void *slab);

#endif
