/* shape.c: check a type at its first use, and work out how its objects lie in memory. */
#include "heap/alloc.h"
#include "heap/self.h"
#include "os/text.h"
#include "rc/object.h"

enum { ALIGNMENT_MOST = 4096, WORD = sizeof(struct tm_rc_header) };

tm_rc_shape_slot *_Atomic tm_rc_shapes[TM_RC_TYPES / TM_RC_PAGE_SHAPES];
static _Atomic size_t indexes_used; /* relaxed: it only deals out numbers */

size_t tm_rc_shape_count(void) { return tm_min(tm_read(&indexes_used), TM_RC_TYPES - 1); }

static const char *fault_in_refs(const tm_rc_type *type) {
    if (type->ref_count && !type->refs)
        return "it has a ref_count but no refs";
    size_t highest = 0;
    for (size_t i = 0; i < type->ref_count; i++) {
        size_t offset = type->refs[i];
        if (offset % sizeof(void *))
            return "a reference is not aligned";
        if (offset >= type->size || type->size - offset < sizeof(void *))
            return "a reference lies beyond its size";
        for (size_t earlier = 0; offset <= highest && earlier < i; earlier++)
            if (type->refs[earlier] == offset)
                return "a reference is listed twice";
        highest = tm_max(highest, offset);
    }
    return NULL;
}

static const char *fault_in(const tm_rc_type *type) {
    if (type->size > PTRDIFF_MAX)
        return "its size is negative";
    if (type->alignment > ALIGNMENT_MOST || type->alignment & (type->alignment - 1))
        return "its alignment is not a power of two up to 4096";
    if (type->flags & ~(size_t)(TM_RC_REF_ITEMS | TM_RC_WEAK | TM_RC_OWNED))
        return "it has an unknown flag";
    if (type->flags & TM_RC_WEAK && type->flags & TM_RC_OWNED)
        return "it is both weak and owned";
    if (type->flags & TM_RC_REF_ITEMS &&
        (type->item_size != sizeof(void *) || type->size % sizeof(void *)))
        return "its items are references, but not aligned pointers";
    for (size_t i = 0; i < sizeof type->reserved / sizeof *type->reserved; i++)
        if (type->reserved[i])
            return "a reserved member is not zero";
    return fault_in_refs(type);
}

static size_t lead_of(const tm_rc_type *type) {
    size_t words = 1 + (type->item_size != 0) + ((type->flags & (TM_RC_WEAK | TM_RC_OWNED)) != 0);
    return tm_round_up(words * WORD, tm_max(type->alignment, WORD));
}

static void make_bare_if_possible(struct tm_rc_shape *shape) {
    const tm_rc_type *type = shape->type;
    if (shape->lead != WORD || shape->bytes > TM_COUNTED_MAX || type->ref_count > TM_RC_STEP_REFS ||
        type->next_ref || type->dispose)
        return;
    for (size_t i = 0; i < type->ref_count; i++)
        shape->ref_offsets[i] = (uint8_t)type->refs[i];
    shape->bare_class = tm_counted_class(shape->bytes);
    shape->bin_offset = shape->bare_class * sizeof(struct tm_bin);
    shape->bare_size = tm_class_sizes[shape->bare_class] - WORD;
    *(struct tm_rc_header *)&shape->first_word = (struct tm_rc_header){1, shape->index, 0};
}

static tm_rc_shape_slot *page_for(size_t index) {
    tm_rc_shape_slot *_Atomic *place = &tm_rc_shapes[index / TM_RC_PAGE_SHAPES];
    tm_rc_shape_slot *page = atomic_load_explicit(place, memory_order_acquire);
    if (page)
        return page;
    void *made = tm_alloc(&tm_process_heap, TM_RC_PAGE_SHAPES * sizeof *page, TM_ALIGNMENT,
                          TM_INTERNAL, true);
    /* Release, and acquire for the loser: either way the page's zeros come before its use. */
    if (!made || atomic_compare_exchange_strong_explicit(place, &page, made, memory_order_acq_rel,
                                                         memory_order_acquire))
        return made;
    tm_release(made);
    return page;
}

/* Threads that race here each make a shape. All are sound, and the last stays in the type. */
static const struct tm_rc_shape *make_shape(tm_rc_type *type) {
    const char *fault = fault_in(type);
    if (fault)
        tm_fatal("malformed counted type \"%s\": %s", tm_rc_name(type), fault);
    struct tm_rc_shape *shape =
        tm_alloc(&tm_process_heap, sizeof *shape, TM_ALIGNMENT, TM_INTERNAL, false);
    if (!shape)
        return NULL;
    size_t index = atomic_fetch_add_explicit(&indexes_used, 1, memory_order_relaxed) + 1;
    if (index == TM_RC_TYPES)
        tm_warn("no room for counted type \"%s\": the limit is %d types", tm_rc_name(type),
                TM_RC_TYPES - 1);
    tm_rc_shape_slot *page = index < TM_RC_TYPES ? page_for(index) : NULL;
    if (!page) {
        if (index < TM_RC_TYPES) /* take the number back, unless another has been dealt since */
            atomic_compare_exchange_strong_explicit(&indexes_used, &index, index - 1,
                                                    memory_order_relaxed, memory_order_relaxed);
        tm_release(shape);
        return NULL;
    }
    size_t lead = lead_of(type);
    *shape = (struct tm_rc_shape){.type = type,
                                  .close = type->close,
                                  .lead = lead,
                                  .bytes = lead + type->size,
                                  .index = (uint16_t)index};
    make_bare_if_possible(shape);
    atomic_store_explicit(&page[index % TM_RC_PAGE_SHAPES], shape, memory_order_release);
    __atomic_store_n(&type->internal, shape, __ATOMIC_RELEASE);
    return shape;
}

const struct tm_rc_shape *tm_rc_shape_for(tm_rc_type *type) {
    if (!type)
        tm_fatal("malformed counted type: it is NULL");
    const struct tm_rc_shape *shape = tm_rc_known_shape(type);
    return shape ? shape : make_shape(type);
}
