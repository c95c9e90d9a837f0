/* new.c: making counted objects. */
#include "heap/self.h"
#include "os/text.h"
#include "pool/annotate.h"
#include "rc/check.h"
#include "rc/large.h"
#include "rc/memory.h"
#include "rc/pacing.h"
#include "rc/release.h"

#include <errno.h>
#include <string.h>

static tm_rc_type refs_type = {
    .name = "refs", .item_size = sizeof(void *), .flags = TM_RC_REF_ITEMS};
static tm_rc_type bytes_type = {.name = "bytes", .item_size = 1};

static TM_NOINLINE void *new_with_care(tm_rc_type *type, size_t length) {
    const struct tm_rc_shape *shape = tm_rc_shape_for(type);
    if (shape && length && !shape->type.item_size)
        tm_fatal("malformed counted type \"%s\": an array needs an item_size",
                 tm_rc_name(&shape->type));
    if (shape && tm_rc_self.owes)
        tm_rc_pay_for(shape, length);
    void *object = shape ? tm_rc_allocate(shape, length) : NULL;
    if (!object && tm_rc_self.owes && !tm_rc_self.running) {
        tm_rc_drain(SIZE_MAX);
        object = (shape = tm_rc_shape_for(type)) ? tm_rc_allocate(shape, length) : NULL;
    }
    if (!object)
        errno = ENOMEM;
    tm_rc_update_quick_cache();
    return object;
}

/* Most calls have a type that is known, and nothing to pay. */
static TM_NOINLINE void *new_of_any_shape(tm_rc_type *type, size_t length) {
    const struct tm_rc_shape *shape =
        type && tm_rc_self.quick_cache ? tm_rc_known_shape(type) : NULL;
    void *object =
        shape && (!length || shape->type.item_size) ? tm_rc_allocate(shape, length) : NULL;
    return TM_LIKELY(object) ? object : new_with_care(type, length);
}

/* The common sizes take two stores that may overlap, in place of a call. */
TM_INLINE void *start_bare(void *block, const struct tm_rc_shape *shape) {
    char *object = (char *)block + sizeof(struct tm_rc_header);
    size_t size = shape->bare_size;
    *(tm_mark *)block = shape->first_word;
    if (TM_LIKELY(size <= 16)) {
        memset(object, 0, 8);
        memset(object + size - 8, 0, 8);
    } else if (size <= 32) {
        memset(object, 0, 16);
        memset(object + size - 16, 0, 16);
    } else {
        return memset(object, 0, size);
    }
    return object;
}

void *tm_rc_new(tm_rc_type *type) {
    const struct tm_rc_shape *shape = TM_LIKELY(type) ? tm_rc_known_shape(type) : NULL;
    struct tm_cache *cache = tm_rc_self.quick_cache;
    if (TM_UNLIKELY(!shape) || TM_UNLIKELY(!cache))
        return new_of_any_shape(type, 0);
    void *block = tm_magazine_peek(cache, shape->bare_class);
    if (TM_UNLIKELY(!block))
        return new_of_any_shape(type, 0);
    tm_magazine_drop(cache, shape->bare_class);
    return start_bare(block, shape);
}

void *tm_rc_new_array(tm_rc_type *type, size_t length) { return new_of_any_shape(type, length); }
void **tm_rc_new_refs(size_t length) { return new_of_any_shape(&refs_type, length); }
void *tm_rc_new_bytes(size_t length) { return new_of_any_shape(&bytes_type, length); }

size_t tm_rc_length(const void *object) {
    return object ? tm_rc_items(object, tm_rc_admit("use", object)) : 0;
}

const tm_rc_type *tm_rc_type_of(const void *object) {
    return object ? tm_rc_admit("use", object)->origin : NULL;
}

void *tm_rc_object_of(const void *part) {
    if (!part)
        return NULL;
    const char *before = (const char *)part - 1; /* an empty object lies at its block's end */
    char *block =
        tm_is_in_counted_slab(before) ? tm_counted_slot_around(before) : tm_large_before(before);
    const struct tm_rc_shape *shape = block ? tm_rc_shape_in(block) : NULL;
    char *object = shape ? block + shape->lead : NULL;
    if (!object || (uintptr_t)part - (uintptr_t)object >
                       shape->type.size + tm_rc_items(object, shape) * shape->type.item_size)
        tm_fatal("%p is no part of a counted object", part);
    return object;
}

void *tm_rc_reuse(void *object, tm_rc_type *type) {
    const struct tm_rc_shape *old = object ? tm_rc_admit("reuse", object) : NULL;
    const struct tm_rc_shape *shape = tm_rc_shape_for(type);
    if (!old || !shape || !old->bare_class || old->bare_class != shape->bare_class ||
        !tm_rc_is_unique(object)) {
        tm_rc_release_call(object);
        return tm_rc_new(type);
    }
    tm_rc_vacate(object);
    return start_bare(tm_rc_header(object), shape);
}
