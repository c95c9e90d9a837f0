/* shape.c: check a type at its first use, copy it, and work out how its objects lie in memory.
 *
 * The type is never read again, so its memory may go before the last of its objects does. */
#include "heap/alloc.h"
#include "heap/self.h"
#include "os/text.h"
#include "rc/index.h"

#include <string.h>

enum { ALIGNMENT_MOST = 4096, WORD = sizeof(struct tm_rc_header) };

#define KNOWN_FLAGS                                                                                \
    (TM_RC_REF_ITEMS | TM_RC_WEAK | TM_RC_OWNED | TM_RC_TAGGED | TM_RC_ACYCLIC |                   \
     TM_RC_DESTRUCTOR | TM_RC_RESUMABLE)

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
    if (type->flags & ~(size_t)KNOWN_FLAGS)
        return "it has an unknown flag";
    if (type->flags & TM_RC_WEAK && type->flags & TM_RC_OWNED)
        return "it is both weak and owned";
    if (type->flags & TM_RC_DESTRUCTOR && (!type->close || type->flags & TM_RC_OWNED))
        return "it has TM_RC_DESTRUCTOR, but is owned or has no close";
    if (type->flags & TM_RC_REF_ITEMS &&
        (type->item_size != sizeof(void *) || type->size % sizeof(void *)))
        return "its items are references, but not aligned pointers";
    for (size_t i = 0; i < sizeof type->reserved / sizeof *type->reserved; i++)
        if (type->reserved[i])
            return "a reserved member is not zero";
    return fault_in_refs(type);
}

/* The copy ------------------------------------------------------------------------------------- */

static size_t text_bytes(const char *text) { return text ? strlen(text) + 1 : 0; }

static const char *copy_text(char **to, const char *text) {
    size_t bytes = text_bytes(text);
    *to += bytes;
    return text ? memcpy(*to - bytes, text, bytes) : NULL;
}

/* Make a copy of a type point into one new block, which starts with its refs. */
static bool own_description(tm_rc_type *type) {
    size_t names = type->ref_names ? type->ref_count : 0;
    size_t tables = type->ref_count * sizeof(size_t) + names * sizeof(char *);
    size_t bytes = tables + text_bytes(type->name);
    for (size_t i = 0; i < names; i++)
        bytes += text_bytes(type->ref_names[i]);
    size_t *refs = tm_alloc(&tm_process_heap, tm_max(bytes, 1), TM_ALIGNMENT, TM_INTERNAL, false);
    if (!refs)
        return false;
    const char **ref_names = (const char **)(refs + type->ref_count);
    char *text = (char *)refs + tables;
    for (size_t i = 0; i < type->ref_count; i++)
        refs[i] = type->refs[i];
    for (size_t i = 0; i < names; i++)
        ref_names[i] = copy_text(&text, type->ref_names[i]);
    type->name = copy_text(&text, type->name);
    type->refs = refs;
    type->ref_names = names ? ref_names : NULL;
    return true;
}

/* The layout ----------------------------------------------------------------------------------- */

static size_t lead_of(const tm_rc_type *type) {
    size_t words = 1 + (type->item_size != 0) + ((type->flags & (TM_RC_WEAK | TM_RC_OWNED)) != 0);
    return tm_round_up(words * WORD, tm_max(type->alignment, WORD));
}

static void lay_out(struct tm_rc_shape *shape) {
    const tm_rc_type *type = &shape->type;
    shape->lead = lead_of(type);
    shape->bytes = shape->lead + type->size;
    shape->tag_mask = type->flags & TM_RC_TAGGED ? TM_RC_TAG_MASK : 0;
    shape->has_refs = type->ref_count || type->next_ref || type->flags & TM_RC_REF_ITEMS;
    shape->is_inert = !shape->has_refs && !type->close && !type->dispose &&
                      !(type->flags & (TM_RC_WEAK | TM_RC_OWNED));
    /* An owned object's count is kept from the inline functions, so that a retain is noticed. */
    *(struct tm_rc_header *)&shape->first_word =
        (struct tm_rc_header){type->flags & TM_RC_OWNED ? TM_RC_ATOMIC + 1 : 1, shape->index, 0};
    shape->bare_class = shape->fixed_class = 0;
    size_t aligned = tm_round_up(shape->bytes, tm_max(type->alignment, WORD));
    if (type->item_size || aligned > TM_COUNTED_MAX || type->alignment > TM_ALIGNMENT)
        return;
    shape->fixed_class = tm_counted_class(aligned);
    shape->block_word = shape->first_word;
    if (shape->lead != WORD) /* a prefix, whose low half is the holds */
        *(struct tm_rc_header *)&shape->block_word =
            (struct tm_rc_header){(type->flags & TM_RC_WEAK) != 0, shape->index, 0};
    if (shape->lead != WORD || type->ref_count > TM_RC_STEP_REFS || type->next_ref ||
        type->dispose || (type->flags & TM_RC_DESTRUCTOR && shape->has_refs))
        return;
    for (size_t i = 0; i < type->ref_count; i++)
        shape->ref_offsets[i] = (uint8_t)type->refs[i];
    shape->bare_class = shape->fixed_class;
    shape->bare_size = tm_class_sizes[shape->bare_class] - WORD;
}

/* All but internal, which another thread may be setting. */
static tm_rc_type copy_of(const tm_rc_type *type) {
    tm_rc_type copy = {0};
    memcpy(&copy, type, offsetof(tm_rc_type, internal));
    return copy;
}

const struct tm_rc_shape *tm_rc_shape_for(tm_rc_type *type) {
    if (!type)
        tm_fatal("malformed counted type: it is NULL");
    void *before = __atomic_load_n(&type->internal, __ATOMIC_RELAXED);
    const struct tm_rc_shape *known = tm_rc_known_shape(type);
    if (known)
        return known;
    const char *fault = fault_in(type);
    if (fault)
        tm_fatal("malformed counted type \"%s\": %s", tm_rc_name(type), fault);
    tm_rc_type copy = copy_of(type);
    if (!own_description(&copy))
        return NULL;
    struct tm_rc_shape *shape = tm_rc_index_take(&copy);
    if (!shape) {
        tm_release((void *)copy.refs);
        return NULL;
    }
    shape->type = copy;
    shape->origin = type;
    lay_out(shape);
    /* Release, both: pairs with tm_rc_known_shape(), and with the acquire of a thread that loses
     * this race. A copy of another type may point to this very shape already. */
    atomic_store_explicit(&shape->bound, type, memory_order_release);
    if (!__atomic_compare_exchange_n(&type->internal, &before, shape, false, __ATOMIC_ACQ_REL,
                                     __ATOMIC_ACQUIRE)) {
        tm_rc_index_retire(shape);
        return before;
    }
    tm_rc_index_confirm(shape);
    return shape;
}

void tm_rc_retire_type(tm_rc_type *type) {
    const struct tm_rc_shape *shape = type ? tm_rc_known_shape(type) : NULL;
    if (shape) {
        type->internal = NULL;
        tm_rc_index_retire((struct tm_rc_shape *)shape);
    }
}
