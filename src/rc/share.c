/* share.c: making a structure's counts atomic.
 *
 * All that a shared object reaches is shared, so the search stops at one. The objects that it marks
 * are still the caller's alone, and so the marks can be taken back if memory runs out. */
#include "heap/alloc.h"
#include "rc/check.h"

#include <errno.h>
#include <string.h>

enum { FEW = 32 };

struct found {
    void **objects; /* first_few, until there are more */
    size_t count, room;
    void *first_few[FEW];
};

static void forget(struct found *found) {
    if (found->objects != found->first_few)
        tm_release(found->objects);
}

static bool grow(struct found *found) {
    size_t bytes = found->room * sizeof(void *);
    void **objects = tm_alloc(&tm_process_heap, 2 * bytes, TM_ALIGNMENT, TM_INTERNAL, false);
    if (!objects)
        return false;
    memcpy(objects, found->objects, bytes);
    forget(found);
    found->objects = objects;
    found->room *= 2;
    return true;
}

static bool note(struct found *found, void *object) {
    if (!object)
        return true;
    tm_rc_admit("sharing", object);
    struct tm_rc_header *header = tm_rc_header(object);
    if (!tm_rc_is_alive(TM_RC_GET(header->count)))
        tm_rc_refuse("sharing", object);
    if (TM_RC_GET(header->extra) & TM_RC_MARK_SHARED)
        return true;
    if (found->count == found->room && !grow(found))
        return false;
    found->objects[found->count++] = object;
    TM_RC_SET(header->extra, TM_RC_GET(header->extra) | TM_RC_MARK_SHARED);
    return true;
}

static bool find_unshared(struct found *found, void *root) {
    bool fits = note(found, root);
    for (size_t i = 0; fits && i < found->count; i++) {
        void *object = found->objects[i], *ref;
        struct tm_rc_cursor cursor = {0};
        while (fits && tm_rc_next_ref(object, tm_rc_shape_of(object), &cursor, &ref))
            fits = note(found, ref);
    }
    return fits;
}

int tm_rc_share(void *object) {
    struct found found = {.objects = found.first_few, .room = FEW};
    bool fits = find_unshared(&found, object);
    for (size_t i = 0; i < found.count; i++) {
        struct tm_rc_header *header = tm_rc_header(found.objects[i]);
        uint32_t count = TM_RC_GET(header->count);
        if (!fits)
            TM_RC_SET(header->extra, TM_RC_GET(header->extra) & ~TM_RC_MARK_SHARED);
        else if (tm_rc_is_plain(count))
            TM_RC_SET(header->count, count < TM_RC_SPAN ? TM_RC_ATOMIC + count : TM_RC_IMMORTAL);
    }
    forget(&found);
    if (!fits)
        errno = ENOMEM;
    return fits ? 0 : -1;
}
