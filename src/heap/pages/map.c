/* map.c: writing the page map. */
#include "heap/pages/map.h"

#include "os/os.h"

#define LEAF_BYTES (sizeof(tm_map_slot) << TM_LEAF_BITS)
#define LEAF_SPAN (TM_GRANULE << TM_LEAF_BITS)

struct tm_map tm_map;

/* How much of a range lies under the same leaf as its start. */
static size_t within_leaf(const char *start, size_t bytes) {
    return tm_min(bytes, LEAF_SPAN - (uintptr_t)start % LEAF_SPAN);
}

bool tm_map_get_spare(void **spare) {
    if (!*spare)
        *spare = tm_os_map(LEAF_BYTES, tm_os.page_size, 0, TM_PAGES_SMALL);
    return *spare != NULL;
}

void tm_map_prepare_with(const void *p, void **spare) {
    uintptr_t none = 0; /* one try: if it fails, another thread has put a leaf there */
    uintptr_t leaf = ((uintptr_t)*spare - (uintptr_t)tm_map.empty) / sizeof(tm_map_slot);
    if (__atomic_compare_exchange_n(tm_map_root_of(p), &none, leaf, false, __ATOMIC_ACQ_REL,
                                    __ATOMIC_ACQUIRE))
        *spare = NULL;
}

void tm_map_drop_spare(void *spare) {
    if (spare)
        tm_os_unmap(spare, LEAF_BYTES);
}

bool tm_map_prepare(const void *start, size_t bytes) {
    void *spare = NULL;
    for (const char *at = start; bytes;) {
        TM_STEP();
        if (!__atomic_load_n(tm_map_root_of(at), __ATOMIC_ACQUIRE)) {
            if (!tm_map_get_spare(&spare))
                return false;
            tm_map_prepare_with(at, &spare);
        }
        size_t part = within_leaf(at, bytes);
        at += part, bytes -= part;
    }
    tm_map_drop_spare(spare);
    return true;
}

void tm_map_touch(const char *start, size_t bytes) {
    for (size_t part; bytes; start += part, bytes -= part) {
        part = within_leaf(start, bytes);
        tm_os_touch(tm_map_slot_of(start), part / TM_GRANULE * sizeof(tm_map_slot));
    }
}

void tm_map_set(const char *start, size_t bytes, const void *segment, unsigned kind) {
    uint32_t entry = kind, stride = segment ? 1 << 8 : 0;
    if (segment)
        entry += (uint32_t)((size_t)(start - (const char *)segment) / TM_GRANULE) * stride;
    for (size_t part; bytes; start += part, bytes -= part) {
        TM_STEP(); /* one step for a plain fill, as for a memset: 4 bytes for each 16 KiB */
        part = within_leaf(start, bytes);
        tm_map_slot *slot = tm_map_slot_of(start);
        for (size_t left = (part + TM_GRANULE - 1) / TM_GRANULE; left--; entry += stride)
            atomic_store_explicit(slot++, entry, memory_order_relaxed);
    }
}

void tm_map_publish(const char *start, size_t bytes, unsigned kind) {
    tm_map_slot *slot = tm_map_slot_of(start); /* it is aligned: one leaf */
    for (size_t left = bytes / TM_GRANULE; left--; slot++) {
        uint32_t entry = atomic_load_explicit(slot, memory_order_relaxed);
        atomic_store_explicit(slot, entry - tm_entry_kind(entry) + kind, memory_order_release);
    }
}
