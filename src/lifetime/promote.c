/* promote.c: copying a value out of a region into a counted object. */
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"

#include <errno.h>
#include <string.h>

static void retain_at(const char *object, size_t offset) {
    void *ref;
    memcpy(&ref, object + offset, sizeof ref);
    tm_rc_retain(ref);
}

void *tm_region_promote(tm_rc_type *type, const void *value, size_t length) {
    if (!type || !value || type->dispose) {
        errno = EINVAL;
        return NULL;
    }
    char *copy = length || type->item_size ? tm_rc_new_array(type, length) : tm_rc_new(type);
    if (!copy)
        return NULL;
    memcpy(copy, value, type->size + length * type->item_size);
    for (size_t i = 0; i < type->ref_count; i++)
        retain_at(copy, type->refs[i]);
    for (size_t i = 0; type->flags & TM_RC_REF_ITEMS && i < length; i++)
        retain_at(copy, type->size + i * type->item_size);
    void *ref;
    for (size_t cursor = 0; type->next_ref && type->next_ref(copy, &cursor, &ref);)
        tm_rc_retain(ref);
    return copy;
}
