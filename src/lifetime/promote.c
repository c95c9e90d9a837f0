/* promote.c: copying a value out of a region into a counted object. */
#include "rc/object.h"
#include "tmmalloc/region.h"

#include <errno.h>
#include <string.h>

void *tm_region_promote(tm_rc_type *type, const void *value, size_t length) {
    if (!type || !value || type->dispose) {
        errno = EINVAL;
        return NULL;
    }
    char *copy = length || type->item_size ? tm_rc_new_array(type, length) : tm_rc_new(type);
    if (!copy)
        return NULL;
    memcpy(copy, value, type->size + length * type->item_size);
    struct tm_rc_cursor cursor = {0};
    for (void *ref; tm_rc_next_ref(copy, tm_rc_shape_of(copy), &cursor, &ref);)
        tm_rc_retain(ref);
    return copy;
}
