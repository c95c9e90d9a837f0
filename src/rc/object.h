/* object.h: how a counted object lies in its block, and the states of its count.
 *
 *   | header | fields |                                          most objects
 *   | prefix | padding | holds | header | fields | items |       with items, flags or alignment
 *
 * Either way the block's first word names the type, so it is never 0 and a walk can find the
 * object. Without items or padding, holds is the low half of the prefix.
 *
 * Headers are read and written with relaxed atomics, because a statistic may look at any time. */
#ifndef TM_RC_OBJECT_H
#define TM_RC_OBJECT_H

#include "heap/arena/arena.h"
#include "tmmalloc/rc.h"

struct tm_rc_header {
    uint32_t count;
    uint16_t type;  /* index into tm_rc_shapes, never 0 */
    uint16_t extra; /* alive: TM_RC_MARK_SHARED, and see marks.h. Linked: the link's high bits */
} __attribute__((may_alias, aligned(8)));

/* The ranges of a count, in rising order. Below them are 0, which a free block has, and the plain
 * counts, which the inline functions of rc.h handle. */
#define TM_RC_ATOMIC 0x80000000U   /* plus the count of a shared or an owned object */
#define TM_RC_STUCK 0xA0000000U    /* immortal */
#define TM_RC_IMMORTAL 0xA8000000U /* the middle of that range, which no race can leave */
#define TM_RC_DEAD 0xB0000000U     /* in no list; plus a generation on the way into a queue */
#define TM_RC_CLOSING 0xC0000000U  /* plus the references that must go before it is freed */
#define TM_RC_LINKED 0xE0000000U   /* plus the low bits of the next dead object's address */
#define TM_RC_SPAN 0x20000000U     /* the width of ATOMIC, CLOSING and LINKED */

enum { TM_RC_MARK_SHARED = 1 };

#define TM_RC_GET(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define TM_RC_SET(field, value) __atomic_store_n(&(field), value, __ATOMIC_RELAXED)

enum { TM_RC_STEP_REFS = 8, TM_RC_TYPES = UINT16_MAX + 1 };

/* A reference in the program's memory, where it has the program's own pointer type. */
typedef void *__attribute__((may_alias)) tm_rc_ref;

/* What the library keeps for each type. Written before it is bound, and not again while it has an
 * object. */
struct tm_rc_shape {
    const tm_rc_type *_Atomic bound; /* the program's type, until that is retired */
    uint64_t first_word;             /* the header of a new object */
    /* A bare object has nothing before its header, fits a counted class, and dies in one step. */
    unsigned bare_class; /* that class; 0, which is always empty, for other objects */
    unsigned bare_size;  /* of the object, rounded up to fill the block */
    /* The same for any object without items that lies in a class, and its block's first word. */
    unsigned fixed_class;
    uint64_t block_word;
    uint8_t ref_offsets[TM_RC_STEP_REFS];
    uintptr_t tag_mask; /* a word with one of these bits is no reference */
    size_t lead;        /* bytes from the block to the object */
    size_t bytes;       /* of the block, without items */
    uint16_t index;
    bool has_refs;
    bool is_inert;            /* nothing is to be done at its death but to free it */
    tm_rc_type type;          /* a copy, whose refs is a block that holds the names too */
    const tm_rc_type *origin; /* may dangle */
    _Atomic size_t standing;  /* see index.c */
};

/* The shapes by index, in pages that are made on demand. A page or a slot is set once, with
 * release, which pairs with tm_rc_shape_at(). */
enum { TM_RC_PAGE_SHAPES = 256 };
typedef const struct tm_rc_shape *_Atomic tm_rc_shape_slot;
extern TM_HIDDEN tm_rc_shape_slot *_Atomic tm_rc_shapes[TM_RC_TYPES / TM_RC_PAGE_SHAPES];

/* The highest index that has been dealt out. */
size_t tm_rc_shape_count(void);

/* The shape of a type, which its first use checks and makes. NULL if there is no memory. */
const struct tm_rc_shape *tm_rc_shape_for(tm_rc_type *type);

/* That shape if it has been made, or NULL. Acquire: pairs with tm_rc_shape_for(). */
TM_INLINE const struct tm_rc_shape *tm_rc_known_shape(const tm_rc_type *type) {
    const struct tm_rc_shape *shape = __atomic_load_n(&type->internal, __ATOMIC_ACQUIRE);
    /* A copy of a type is another type. */
    return shape && atomic_load_explicit(&shape->bound, memory_order_relaxed) == type ? shape
                                                                                      : NULL;
}

/* NULL if no type has this index. */
TM_INLINE const struct tm_rc_shape *tm_rc_shape_at(size_t index) {
    tm_rc_shape_slot *page =
        atomic_load_explicit(&tm_rc_shapes[index / TM_RC_PAGE_SHAPES], memory_order_acquire);
    return page ? atomic_load_explicit(&page[index % TM_RC_PAGE_SHAPES], memory_order_acquire)
                : NULL;
}

TM_INLINE struct tm_rc_header *tm_rc_header(const void *object) {
    return (struct tm_rc_header *)object - 1;
}

/* NULL only for what is not an object. */
TM_INLINE const struct tm_rc_shape *tm_rc_shape_of(const void *object) {
    return tm_rc_shape_at(TM_RC_GET(tm_rc_header(object)->type));
}

TM_INLINE const char *tm_rc_name(const tm_rc_type *type) {
    return type->name ? type->name : "(unnamed)";
}

TM_INLINE bool tm_rc_is_plain(uint32_t count) { return count && count < TM_RC_ATOMIC; }
TM_INLINE bool tm_rc_is_atomic(uint32_t count) {
    return count > TM_RC_ATOMIC && count < TM_RC_STUCK;
}
TM_INLINE bool tm_rc_is_stuck(uint32_t count) { return count >= TM_RC_STUCK && count < TM_RC_DEAD; }
TM_INLINE bool tm_rc_is_alive(uint32_t count) {
    return count && count != TM_RC_ATOMIC && count < TM_RC_DEAD;
}
TM_INLINE bool tm_rc_is_closing(uint32_t count) { return count - TM_RC_CLOSING < TM_RC_SPAN; }

/* A weak object's weak references, plus one until it is freed; or an owned object's borrows. */
TM_INLINE uint32_t *tm_rc_holds(const void *object) { return &tm_rc_header(object)[-1].count; }

#define TM_RC_HOLDS_MOST 0x40000000U
#define TM_RC_HOLDS_CLAIMED 0x80000000U /* see tm_rc_is_unique() */

/* A prefix has the form of a header, with the length in place of count and extra. */
TM_INLINE size_t tm_rc_items(const void *object, const struct tm_rc_shape *shape) {
    const struct tm_rc_header *prefix = (const void *)((const char *)object - shape->lead);
    return shape->type.item_size ? (size_t)((uint64_t)prefix->extra << 32 | prefix->count) : 0;
}

/* A dead object's header has 45 bits for a link, enough for a 48-bit multiple of 8. The release on
 * extra pairs with change_borrows(): whoever finds the marks gone finds the object dead. */
TM_INLINE void tm_rc_link(void *object, const void *next, int order) {
    uint64_t bits = (uintptr_t)next / 8;
    __atomic_store_n(&tm_rc_header(object)->extra, (uint16_t)(bits / TM_RC_SPAN), __ATOMIC_RELEASE);
    __atomic_store_n(&tm_rc_header(object)->count, TM_RC_LINKED | (uint32_t)bits, order);
}

/* Take the first object off a list that is not empty. */
TM_INLINE void *tm_rc_take(void **list) {
    void *object = *list;
    const struct tm_rc_header *header = tm_rc_header(object);
    uint64_t high = TM_RC_GET(header->extra), low = TM_RC_GET(header->count) % TM_RC_SPAN;
    *list = (void *)(uintptr_t)((high * TM_RC_SPAN + low) * 8);
    return object;
}

/* A place among an object's references: first the fields, then the items, then the callback's. */
struct tm_rc_cursor {
    size_t index, custom[2];
};

/* The object that a word refers to, or NULL. */
TM_INLINE void *tm_rc_untagged(void *word, uintptr_t tag_mask) {
    return (uintptr_t)word & tag_mask ? NULL : word;
}

/* The same for a bare object's field. */
TM_INLINE void *tm_rc_bare_ref(const void *object, const struct tm_rc_shape *shape, size_t index) {
    const tm_rc_ref *field = (const void *)((const char *)object + shape->ref_offsets[index]);
    return tm_rc_untagged(*field, shape->tag_mask);
}

/* Store the next reference, which may be NULL, in *ref. False at the end. */
TM_INLINE bool tm_rc_next_ref(void *object, const struct tm_rc_shape *shape,
                              struct tm_rc_cursor *cursor, void **ref) {
    const tm_rc_type *type = &shape->type;
    size_t index = cursor->index++;
    if (index < type->ref_count)
        *ref = *(tm_rc_ref *)((char *)object + type->refs[index]);
    else if (type->flags & TM_RC_REF_ITEMS && index - type->ref_count < tm_rc_items(object, shape))
        *ref = ((tm_rc_ref *)((char *)object + type->size))[index - type->ref_count];
    else if (!type->next_ref || !type->next_ref(object, cursor->custom, ref))
        return false;
    *ref = tm_rc_untagged(*ref, shape->tag_mask);
    return true;
}

/* The shape of the object in a used block. */
TM_INLINE const struct tm_rc_shape *tm_rc_shape_in(const void *block) {
    return tm_rc_shape_at(TM_RC_GET(((const struct tm_rc_header *)block)->type));
}

#endif
