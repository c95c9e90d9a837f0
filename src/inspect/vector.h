/* vector.h: an array that grows in a mapping of its own, so that a report leaves the heap alone. */
#ifndef TM_INSPECT_VECTOR_H
#define TM_INSPECT_VECTOR_H

#include "pool/compiler.h"

/* Start with item_size, and zeros. */
struct tm_vector {
    size_t item_size;
    char *items;
    size_t count, mapped;
    bool failed; /* something could not be added */
};

/* Room for count more items, or NULL. The items may move. */
void *tm_vector_add(struct tm_vector *vector, size_t count);
void tm_vector_free(struct tm_vector *vector);

TM_INLINE void *tm_vector_at(const struct tm_vector *vector, size_t index) {
    return vector->items + index * vector->item_size;
}

/* For items whose first member, their key, is a uintptr_t: put them in rising order, */
void tm_vector_sort(struct tm_vector *vector);
/* and then count those whose key is at most this one. */
size_t tm_vector_rank(const struct tm_vector *vector, uintptr_t key);

#endif
