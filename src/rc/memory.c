/* memory.c: take and give back the block of an object of any shape. Bare objects have quicker ways
 * too, in new.c and cascade.c. */
#include "rc/memory.h"

#include "heap/counted.h"
#include "rc/check.h"
#include "rc/large.h"

#include <string.h>

enum { QUARANTINE_BYTES_MOST = 4096 };

#define LENGTH_MOST ((UINT64_C(1) << 48) - 1) /* what a prefix holds */

/* A counted bin's blocks are aligned to 16 if their size is. */
TM_INLINE size_t block_bytes(const struct tm_rc_shape *shape, size_t length) {
    if (shape->bare_class) /* all of its slot, which tm_rc_reuse() may give to a larger type */
        return tm_class_sizes[shape->bare_class];
    size_t bytes = tm_max(shape->bytes + length * shape->type.item_size, TM_COUNTED_MIN);
    return shape->type.alignment == TM_ALIGNMENT ? tm_round_up(bytes, TM_ALIGNMENT) : bytes;
}

static bool comes_from_a_bin(const struct tm_rc_shape *shape, size_t bytes) {
    return bytes <= TM_COUNTED_MAX && shape->type.alignment <= TM_ALIGNMENT;
}

/* Up to a line takes a few stores that may overlap, in place of a call. bytes is at least 8. */
TM_INLINE void zero(char *start, size_t bytes) {
    if (bytes <= 16) {
        memset(start, 0, 8);
        memset(start + bytes - 8, 0, 8);
    } else if (bytes <= 32) {
        memset(start, 0, 16);
        memset(start + bytes - 16, 0, 16);
    } else if (bytes <= 64) {
        memset(start, 0, 32);
        memset(start + bytes - 32, 0, 32);
    } else {
        memset(start, 0, bytes);
    }
}

static void write_prefix(void *block, uint16_t type, uint64_t length) {
    struct tm_rc_header *prefix = block;
    TM_RC_SET(prefix->count, (uint32_t)length);
    TM_RC_SET(prefix->extra, (uint16_t)(length >> 32));
    TM_RC_SET(prefix->type, type);
}

static TM_NOINLINE void *allocate_any(const struct tm_rc_shape *shape, size_t length) {
    const tm_rc_type *type = &shape->type;
    size_t bytes;
    if (__builtin_mul_overflow(length, type->item_size, &bytes) || (length & ~LENGTH_MOST) ||
        __builtin_add_overflow(bytes, shape->bytes, &bytes) || bytes > PTRDIFF_MAX)
        return NULL;
    bytes = block_bytes(shape, length);
    bool small = comes_from_a_bin(shape, bytes);
    char *block = small ? tm_counted_alloc(bytes)
                        : tm_alloc(&tm_process_heap, bytes, tm_max(type->alignment, TM_ALIGNMENT),
                                   TM_COUNTED, true);
    if (!block)
        return NULL;
    if ((!small || TM_ANNOTATED) && !tm_is_in_counted_slab(block) && !tm_large_add(block)) {
        tm_release(block);
        return NULL;
    }
    if (small)
        zero(block + sizeof(tm_mark), bytes - sizeof(tm_mark));
    char *object = block + shape->lead;
    __atomic_store_n((tm_mark *)tm_rc_header(object), shape->first_word, __ATOMIC_RELAXED);
    if (shape->lead > sizeof(struct tm_rc_header))
        write_prefix(block, shape->index, length);
    if (type->flags & TM_RC_WEAK)
        TM_RC_SET(*tm_rc_holds(object), 1);
    return object;
}

/* Class 0, which objects with items have, is always empty. */
void *tm_rc_allocate(const struct tm_rc_shape *shape, size_t length) {
    struct tm_cache *cache = tm_self.cache;
    char *block = !TM_ANNOTATED && cache ? tm_magazine_peek(cache, shape->fixed_class) : NULL;
    if (!block)
        return allocate_any(shape, length);
    tm_magazine_drop(cache, shape->fixed_class);
    char *object = block + shape->lead;
    zero(block + sizeof(tm_mark), tm_class_sizes[shape->fixed_class] - sizeof(tm_mark));
    __atomic_store_n((tm_mark *)tm_rc_header(object), shape->first_word, __ATOMIC_RELAXED);
    __atomic_store_n((tm_mark *)block, shape->block_word, __ATOMIC_RELAXED);
    return object;
}

static TM_NOINLINE void free_any(void *object, const struct tm_rc_shape *shape) {
    char *block = (char *)object - shape->lead;
    size_t bytes = block_bytes(shape, tm_rc_items(object, shape));
    if ((!comes_from_a_bin(shape, bytes) || TM_ANNOTATED) && !tm_is_in_counted_slab(block))
        tm_large_remove(block);
    if (TM_UNLIKELY(tm_rc_checking()) && !TM_ANNOTATED && bytes <= QUARANTINE_BYTES_MOST) {
        *(tm_mark *)block = 0;
        if ((block = tm_rc_quarantine(block)))
            tm_release(block);
    } else if (comes_from_a_bin(shape, bytes)) {
        tm_counted_free(block, bytes);
    } else {
        tm_release(block);
    }
}

void tm_rc_free(void *object, const struct tm_rc_shape *shape) {
    if (shape->lead == sizeof(struct tm_rc_header))
        *(tm_mark *)object = TM_RC_EPITAPH | shape->index;
    if (shape->fixed_class && !TM_ANNOTATED && !tm_rc_checking())
        tm_counted_free((char *)object - shape->lead, tm_class_sizes[shape->fixed_class]);
    else
        free_any(object, shape);
}
