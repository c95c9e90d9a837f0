/* memory.h: the blocks that counted objects live in. */
#ifndef TM_RC_MEMORY_H
#define TM_RC_MEMORY_H

#include "rc/object.h"

/* A zeroed object with a count of 1, or NULL. */
void *tm_rc_allocate(const struct tm_rc_shape *shape, size_t length);

/* Give back the block of an object that nothing refers to any more. */
void tm_rc_free(void *object, const struct tm_rc_shape *shape);

#endif
