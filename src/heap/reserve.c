/* reserve.c: mapping and touching the reserve, and everything else that a call could fault on. */
#include "heap/start.h"
#include "options/options.h"
#include "os/text.h"
#include "pool/annotate.h"

#include <errno.h>

static struct tm_stock reserve;
static atomic_flag claimed = ATOMIC_FLAG_INIT; /* acquire and release, like a lock on reserve */

void tm_reserve_warm(bool pin) {
    struct tm_heap *heap = &tm_process_heap;
    tm_os_touch(heap, sizeof *heap);
    tm_os_touch((void *)heap->arenas, heap->arena_capacity * sizeof *heap->arenas);
    tm_os_touch_code();
    tm_heap_purge(heap, false);
    tm_heap_warm(pin);
}

static bool map_reserve(size_t bytes) {
    if (bytes > PTRDIFF_MAX)
        return false;
    /* Up to whole units of the stock, so that the user gets all that was asked for. */
    size_t unit = tm_round_up((bytes - 1) / TM_STOCK_UNITS + 1, TM_GRANULE);
    bytes = tm_round_up(((bytes - 1) / unit + 1) * unit, tm_os.page_size);
    void *memory =
        tm_os_map(bytes, TM_HUGE_PAGE, 0, tm_option(huge_pages) ? TM_PAGES_HUGE : TM_PAGES_SMALL);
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
    bytes = tm_stock_bytes(&reserve);
    tm_os_touch(reserve.start, bytes);
    tm_map_touch(reserve.start, bytes);
    tm_reserve_warm(true);
    atomic_store_explicit(&tm_process_heap.account.stock, &reserve, memory_order_release);

    if (!tm_option(reserve_lock) || tm_os_lock(reserve.start, bytes))
        return 0;
    tm_warn("cannot lock the reserve of %zu MiB, so it is used unlocked: raise the limit on locked "
            "memory (ulimit -l, RLIMIT_MEMLOCK)",
            bytes / TM_MIB);
    return EPERM;
}
