/* barrier.c: membarrier(2), whose private expedited command came with Linux 4.14. */
#include "os/barrier.h"

#include "pool/compiler.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <unistd.h>

/* As in <linux/membarrier.h>, which not every toolchain has. */
enum { QUERY = 0, PRIVATE_EXPEDITED = 1 << 3, REGISTER_PRIVATE_EXPEDITED = 1 << 4 };

enum { UNKNOWN, MISSING, OFFERED };

/* Relaxed: neither guards any data. */
static _Atomic int support;
static atomic_bool prepared;

static long call(int command) {
    TM_SYSTEM_CALL();
    int saved = errno;
    long result = syscall(SYS_membarrier, command, 0, 0);
    errno = saved;
    return result;
}

bool tm_os_has_barrier(void) {
    int known = atomic_load_explicit(&support, memory_order_relaxed);
    if (TM_UNLIKELY(known == UNKNOWN)) {
        long commands = call(QUERY);
        int found = commands > 0 && commands & PRIVATE_EXPEDITED ? OFFERED : MISSING;
        if (atomic_compare_exchange_strong_explicit(&support, &known, found, memory_order_relaxed,
                                                    memory_order_relaxed))
            known = found;
    }
    return known == OFFERED;
}

void tm_os_barrier_prepare(void) {
    if (atomic_load_explicit(&prepared, memory_order_relaxed))
        return;
    if (tm_os_has_barrier())
        call(REGISTER_PRIVATE_EXPEDITED);
    atomic_store_explicit(&prepared, true, memory_order_relaxed);
}

bool tm_os_barrier(void) {
    __sync_synchronize();
    return !tm_os_has_barrier() || call(PRIVATE_EXPEDITED) == 0 ||
           (call(REGISTER_PRIVATE_EXPEDITED) == 0 && call(PRIVATE_EXPEDITED) == 0);
}
