/* guards.c: a guard is a mapping that cannot be read, or a mark from MADV_GUARD_INSTALL. */
#include "inspect/guards.h"

#include "heap/pages/map.h"
#include "os/os.h"
#include "os/proc.h"

#include <sys/mman.h>

enum { GUARD_INSTALL = 102, GUARD_REMOVE = 103 }; /* Linux 6.13 */
enum { INSTALLED = -1 };

/* A larger mapping that does not start in the heap is a reservation, such as a sanitizer's. */
#define SEARCHED_MOST ((uint64_t)256 << 30)

struct guard {
    char *start;
    size_t bytes;
    int protection; /* or INSTALLED */
};

static void lift(struct tm_vector *lifted, struct guard guard) {
    struct guard *kept = tm_vector_add(lifted, 1);
    if (kept)
        *kept = guard;
    if (guard.protection == INSTALLED)
        madvise(guard.start, guard.bytes, GUARD_REMOVE);
    else
        mprotect(guard.start, guard.bytes, guard.protection | PROT_READ);
}

static void lift_installed(uintptr_t page, void *lifted) {
    lift(lifted, (struct guard){(char *)page, tm_os.page_size, INSTALLED});
}

static void lift_in_mapping(const struct tm_mapping *mapping, void *lifted) {
    size_t bytes = mapping->end - mapping->start;
    bool starts_in_heap = tm_map_owns((void *)mapping->start);
    if (!mapping->readable && starts_in_heap)
        lift(lifted, (struct guard){(char *)mapping->start, bytes,
                                    (mapping->writable ? PROT_WRITE : 0) |
                                        (mapping->executable ? PROT_EXEC : 0)});
    if (!starts_in_heap && (!mapping->readable || bytes / 2 >= SEARCHED_MOST / 2))
        return;
    /* The kernel may have merged the heap's mapping with a thread's stack, whose guard stays. */
    for (uintptr_t run = mapping->start, end; run < mapping->end; run = end + tm_os.page_size) {
        for (end = run; end < mapping->end && tm_map_owns((void *)end);)
            end += tm_os.page_size;
        if (end > run)
            tm_proc_each_guard(run, end, lift_installed, lifted);
    }
}

struct tm_vector tm_guards_lift(void) {
    struct tm_vector lifted = {.item_size = sizeof(struct guard)};
    tm_proc_each_mapping(lift_in_mapping, &lifted);
    return lifted;
}

void tm_guards_restore(struct tm_vector *lifted) {
    for (size_t i = 0; i < lifted->count; i++) {
        const struct guard *guard = tm_vector_at(lifted, i);
        if (guard->protection == INSTALLED)
            madvise(guard->start, guard->bytes, GUARD_INSTALL);
        else
            mprotect(guard->start, guard->bytes, guard->protection);
    }
    tm_vector_free(lifted);
}
