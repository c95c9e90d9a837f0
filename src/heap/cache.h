/* cache.h: filling, emptying and sizing the bins of the calling thread's cache.
 *
 * A bin starts with no capacity, earns it by being used, and loses half of it each second. So a
 * thread that allocates little keeps nothing, and one that sleeps keeps at most thread_cache. */
#ifndef TM_HEAP_CACHE_H
#define TM_HEAP_CACHE_H

#include "heap/self.h"

/* A block of a class, from its bin or else from the process heap, or NULL. It may still have its
 * mark. request gives the exact size, the alignment and the type. */
void *tm_cache_get(struct tm_cache *cache, unsigned size_class, struct tm_request *request);

/* Keep a marked block of a class, or return it to its arena. */
void tm_cache_put(struct tm_cache *cache, unsigned size_class, void *block);

/* Hear of a freed mid-size block that fits no class, since it was cut to its exact size. */
void tm_cache_note_free(struct tm_cache *cache, unsigned size_class);

/* One bounded step of aging. False if none is due. */
bool tm_cache_age(struct tm_cache *cache, uint64_t now_ms);

/* Empty every bin, and take its capacity away. Bounded by the size of a full cache. */
void tm_cache_flush(struct tm_cache *cache);

/* Have every thread empty its cache, in steps, as soon as it next does chores. */
void tm_cache_ask_all_to_flush(void);

#endif
