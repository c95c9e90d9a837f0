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
static size_t block_bytes(const struct tm_rc_shape *shape, size_t length) {
    if (shape->bare_class) /* all of its slot, which tm_rc_reuse() may give to a larger type */
        return tm_class_sizes[shape->bare_class];
    size_t bytes = tm_max(shape->bytes + length * shape->type.item_size, TM_COUNTED_MIN);
    return shape->type.alignment == TM_ALIGNMENT ? tm_round_up(bytes, TM_ALIGNMENT) : bytes;
}

static bool comes_from_a_bin(const struct tm_rc_shape *shape, size_t bytes) {
    return bytes <= TM_COUNTED_MAX && shape->type.alignment <= TM_ALIGNMENT;
}

static void write_word(void *word, uint32_t count, uint16_t type, uint16_t extra) {
    struct tm_rc_header *header = word;
    TM_RC_SET(header->count, count);
    TM_RC_SET(header->extra, extra);
    TM_RC_SET(header->type, type);
}

void *tm_rc_allocate(const struct tm_rc_shape *shape, size_t length) {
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
        memset(block + sizeof(tm_mark), 0, bytes - sizeof(tm_mark));
    char *object = block + shape->lead;
    /* An owned object's count is kept from the inline functions, so that a retain is noticed. */
    write_word(tm_rc_header(object), type->flags & TM_RC_OWNED ? TM_RC_ATOMIC + 1 : 1, shape->index,
               0);
    if (shape->lead > sizeof(struct tm_rc_header))
        write_word(block, (uint32_t)length, shape->index, (uint16_t)((uint64_t)length >> 32));
    if (type->flags & TM_RC_WEAK)
        TM_RC_SET(*tm_rc_holds(object), 1);
    return object;
}

void tm_rc_free(void *object, const struct tm_rc_shape *shape) {
    char *block = (char *)object - shape->lead;
    size_t bytes = block_bytes(shape, tm_rc_items(object, shape));
    if (shape->lead == sizeof(struct tm_rc_header))
        *(tm_mark *)object = TM_RC_EPITAPH | shape->index;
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
