/* reserve.c: mapping and touching the reserve, and everything else that a call could fault on. */
#include "heap/reserve.h"

#include "heap/arena.h"
#include "heap/heap.h"
#include "heap/pages.h"
#include "heap/source.h"
#include "options/options.h"
#include "os/text.h"
#include "pool/annotate.h"

#include <errno.h>

static struct tm_stock reserve;
static atomic_flag claimed = ATOMIC_FLAG_INIT; /* acquire and release, like a lock on reserve */

size_t tm_reserve_option(void) { return tm_option(reserve) == TM_NEVER ? 0 : tm_option(reserve); }

void tm_reserve_pin_heap(void) {
    TM_UNCHECKED;
    for (unsigned i = 0, waited_ms = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        if (!arena || !tm_arena_insist(arena, &waited_ms))
            continue;
        for (struct tm_link *at = arena->segments; at; at = tm_ring_after(arena->segments, at))
            tm_pages_pin((struct tm_segment *)at);
        tm_arena_unlock(arena);
    }
}

static bool map_reserve(size_t bytes) {
    if (bytes > PTRDIFF_MAX)
        return false;
    /* Up to whole units of the stock, so that the user gets all that was asked for. */
    size_t unit = tm_round_up((bytes - 1) / TM_STOCK_UNITS + 1, TM_GRANULE);
    bytes = tm_round_up(((bytes - 1) / unit + 1) * unit, tm_os.page_size);
    void *memory = tm_os_map(bytes, TM_HUGE_PAGE, 0, true);
    if (memory && tm_stock_init(&reserve, memory, bytes))
        return true;
    if (memory)
        tm_os_unmap(memory, bytes);
    return false;
}

int tm_reserve_make(size_t bytes) {
    TM_UNCHECKED;
    if (bytes < TM_MIB) {
        tm_warn("a reserve of %zu bytes is too small: the least is 1M", bytes);
        return EINVAL;
    }
    if (atomic_flag_test_and_set_explicit(&claimed, memory_order_acquire)) {
        tm_warn("there is a reserve already");
        return EBUSY;
    }
    if (!map_reserve(bytes)) {
        tm_warn("cannot map a reserve of %zu MiB: raise the limit on address space (ulimit -v, "
                "RLIMIT_AS) or on committed memory (vm.overcommit_memory), or ask for less",
                bytes / TM_MIB);
        atomic_flag_clear_explicit(&claimed, memory_order_release);
        return ENOMEM;
    }
    struct tm_heap *heap = &tm_process_heap;
    bytes = tm_stock_bytes(&reserve);
    tm_os_touch(reserve.start, bytes);
    tm_map_touch(reserve.start, bytes);
    tm_os_touch(heap, sizeof *heap);
    tm_os_touch((void *)heap->arenas, heap->arena_capacity * sizeof *heap->arenas);
    tm_os_touch_code();
    tm_heap_purge(heap, true);
    tm_reserve_pin_heap();
    atomic_store_explicit(&heap->stock, &reserve, memory_order_release);

    if (!tm_option(reserve_lock) || tm_os_lock(reserve.start, bytes))
        return 0;
    tm_warn("cannot lock the reserve of %zu MiB, so it is used unlocked: raise the limit on locked "
            "memory (ulimit -l, RLIMIT_MEMLOCK)",
            bytes / TM_MIB);
    return EPERM;
}
