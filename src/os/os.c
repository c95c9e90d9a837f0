/* os.c: the heap's system calls. */
#include "os/os.h"

#include "os/kernel.h"
#include "os/lsan.h"
#include "os/text.h"
#include "pool/block.h"

#include <errno.h>
#include <link.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23 /* Linux 5.14; older kernels answer EINVAL */
#endif
#ifndef MADV_KEEPONFORK
#define MADV_KEEPONFORK 19 /* Linux 4.14 */
#endif
#ifndef MADV_DONTNEED_LOCKED
#define MADV_DONTNEED_LOCKED 24 /* Linux 5.18 */
#endif
#ifndef MADV_GUARD_REMOVE
#define MADV_GUARD_REMOVE 103 /* Linux 6.13 */
#endif

struct tm_os tm_os;

#ifdef TM_COUNT_STEPS
TM_THREAD_LOCAL size_t tm_steps, tm_system_calls;
#endif

static _Atomic size_t call_count; /* relaxed: a statistic */

_Noreturn void tm_pool_fault(const char *what, const void *address) {
    tm_fatal("%s %p", what, address);
}

static long call(long number, const void *start, size_t bytes, size_t third, size_t fourth) {
    TM_SYSTEM_CALL();
    atomic_fetch_add_explicit(&call_count, 1, memory_order_relaxed);
    return tm_os_kernel(number, start, bytes, third, fourth);
}

size_t tm_os_call_count(void) { return atomic_load_explicit(&call_count, memory_order_relaxed); }

static unsigned count_processors(void) {
    if (tm_os_failed(tm_os_kernel(SYS_sched_getaffinity, NULL, sizeof tm_os.allowed,
                                  (uintptr_t)tm_os.allowed, 0)))
        return CPU_SETSIZE; /* as when the machine has more than the set holds */
    unsigned count = 0;
    for (size_t i = 0; i < sizeof tm_os.allowed / sizeof *tm_os.allowed; i++)
        for (unsigned long bits = tm_os.allowed[i]; bits; bits &= bits - 1)
            count++;
    return count;
}

void tm_os_start(void) {
    int saved = errno;
    tm_os.page_size = getauxval(AT_PAGESZ);
    tm_os.page_bits = tm_log2(tm_os.page_size);

    tm_os.processors = count_processors();

    /* libc takes its stack guard from the same 16 bytes: fold them, so that neither half shows. */
    uint64_t random[2] = {(uintptr_t)&saved, (uintptr_t)&tm_os};
    const void *from_kernel = (const void *)getauxval(AT_RANDOM);
    if (from_kernel)
        memcpy(random, from_kernel, sizeof random);
    tm_os.secret = (random[0] * 0x9E3779B97F4A7C15U ^ random[1]) | (uint64_t)1 << 63;
    errno = saved;
}

static bool advise(void *start, size_t bytes, size_t advice) {
    return call(SYS_madvise, start, bytes, advice, 0) == 0;
}

void tm_os_advise(void *start, size_t bytes, enum tm_page_advice advice) {
    if (advice != TM_PAGES_ANY)
        advise(start, bytes, advice == TM_PAGES_HUGE ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

static char *map_aligned(size_t bytes, size_t alignment, size_t lead, size_t access) {
    size_t slack = alignment > tm_os.page_size ? alignment - tm_os.page_size : 0;
    if (bytes > SIZE_MAX - slack)
        return NULL;
    long result = call(TM_SYS_MMAP, NULL, bytes + slack, access, MAP_PRIVATE | MAP_ANONYMOUS);
    if (tm_os_failed(result))
        return NULL;
    /* Linux maps downward, so the highest place touches the last mapping and merges with it.
     * Slack that cannot be unmapped costs addresses only. */
    char *raw = (char *)result, *start = tm_align_down(raw + slack + lead, alignment) - lead;
    if (start != raw)
        call(SYS_munmap, raw, (size_t)(start - raw), 0, 0);
    if (start != raw + slack)
        call(SYS_munmap, start + bytes, (size_t)(raw + slack - start), 0, 0);
    return start;
}

void *tm_os_map(size_t bytes, size_t alignment, size_t lead, enum tm_page_advice advice) {
    char *start = map_aligned(bytes, alignment, lead, PROT_READ | PROT_WRITE);
    if (start) {
        tm_os_advise(start, bytes, advice);
        tm_lsan_add(start, bytes);
    }
    return start;
}

void *tm_os_reserve(size_t bytes, enum tm_page_advice advice) {
    char *start = map_aligned(bytes, TM_HUGE_PAGE, 0, PROT_NONE);
    if (start)
        tm_os_advise(start, bytes, advice);
    return start;
}

bool tm_os_enable(void *start, size_t bytes) {
    if (call(SYS_mprotect, start, bytes, PROT_READ | PROT_WRITE, 0))
        return false;
    tm_lsan_add(start, bytes);
    return true;
}

bool tm_os_unmap(void *start, size_t bytes) {
    tm_lsan_remove(start, bytes);
    bool done = call(SYS_munmap, start, bytes, 0, 0) == 0;
    if (!done)
        tm_lsan_add(start, bytes);
    return done;
}

void *tm_os_remap(void *start, size_t bytes, size_t new_bytes) {
    tm_lsan_remove(start, bytes);
    long moved = call(SYS_mremap, start, bytes, new_bytes, MREMAP_MAYMOVE);
    bool failed = tm_os_failed(moved);
    tm_lsan_add(failed ? start : (void *)moved, failed ? bytes : new_bytes);
    return failed ? NULL : (void *)moved;
}

/* Older qemu-user answers 0 and does nothing, so the first purge checks its own effect. */
bool tm_os_purge(void *start, size_t bytes) {
    static _Atomic enum { UNTRIED, WORKS, IGNORED } state; /* relaxed: all threads find the same */
    int known = atomic_load_explicit(&state, memory_order_relaxed);
    if (known != UNTRIED)
        return known == WORKS && advise(start, bytes, MADV_DONTNEED);
    *(volatile char *)start = 1;
    if (!advise(start, bytes, MADV_DONTNEED))
        return false;
    known = *(volatile char *)start ? IGNORED : WORKS;
    atomic_store_explicit(&state, known, memory_order_relaxed);
    return known == WORKS;
}

bool tm_os_purge_locked(void *start, size_t bytes) {
    return advise(start, bytes, MADV_DONTNEED_LOCKED);
}

bool tm_os_is_locked(void *page) { return !advise(page, tm_os.page_size, MADV_DONTNEED); }

/* mremap looks at the old range before it looks for room, and refuses one that spans two mappings
 * with EFAULT. */
bool tm_os_is_plain(char *start, size_t bytes) {
    long result = call(SYS_mremap, start, bytes, bytes + tm_os.page_size, 0);
    if (!tm_os_failed(result))
        call(SYS_munmap, start + bytes, tm_os.page_size, 0, 0);
    return !tm_os_failed(result) || result == -ENOMEM || result == -EAGAIN;
}

void tm_os_remove_guards(void *start, size_t bytes) { advise(start, bytes, MADV_GUARD_REMOVE); }

void tm_os_keep_on_fork(void *start, size_t bytes) {
    advise(start, bytes, MADV_DOFORK);
    advise(start, bytes, MADV_KEEPONFORK);
}

void tm_os_renew(void *start, size_t bytes) {
    if (tm_os_failed(call(TM_SYS_MMAP, start, bytes, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED)))
        call(SYS_mprotect, start, bytes, PROT_READ | PROT_WRITE, 0);
}

void tm_os_populate(void *start, size_t bytes) { advise(start, bytes, MADV_POPULATE_WRITE); }

/* A virtual machine's host backs a page only at its first write, so populating is not enough. */
__attribute__((no_sanitize("thread"))) void tm_os_touch(void *start, size_t bytes) {
    char *first = tm_align_down(start, tm_os.page_size), *end = (char *)start + bytes;
    tm_os_populate(first, (size_t)(end - first));
    for (char *at = start; at < end; at = tm_align_up(at + 1, tm_os.page_size)) {
        /* A write of the same value. Relaxed: it orders nothing. If it fails, another thread has
         * just written there. An atomic OR of 0 would do too, but compilers turn that into a load.
         */
        char same = 0;
        if (!__atomic_compare_exchange_n(at, &same, 0, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED))
            __atomic_compare_exchange_n(at, &same, same, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
    }
}

static bool object_holds(const struct dl_phdr_info *object, uintptr_t address) {
    for (const ElfW(Phdr) *part = object->dlpi_phdr; part < object->dlpi_phdr + object->dlpi_phnum;
         part++)
        if (part->p_type == PT_LOAD && address - object->dlpi_addr - part->p_vaddr < part->p_memsz)
            return true;
    return false;
}

/* Linked statically, the library's variables lie among the program's, which may be vast or have
 * guard pages. Ours are in two stretches, the initialised and the zeroed, each shorter than this.
 */
#define VARIABLES_SPAN (2 * TM_MIB)

static bool may_hold_our_variables(const char *page) {
    static char initialised = 1;
    return (uintptr_t)page - (uintptr_t)&initialised + VARIABLES_SPAN < 2 * VARIABLES_SPAN ||
           (uintptr_t)page - (uintptr_t)&call_count + VARIABLES_SPAN < 2 * VARIABLES_SPAN;
}

__attribute__((no_sanitize("thread", "undefined"))) static int
touch_object(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)size, (void)unused;
    bool ours = object_holds(object, (uintptr_t)touch_object);
    if (!ours && !object_holds(object, (uintptr_t)getauxval))
        return 0;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *part = &object->dlpi_phdr[i];
        if (part->p_type != PT_LOAD || !(part->p_flags & PF_R))
            continue;
        char *start = (char *)(object->dlpi_addr + part->p_vaddr), *end = start + part->p_memsz;
        for (char *page = tm_align_down(start, tm_os.page_size); page < end;
             page += tm_os.page_size) {
            if (!ours || !(part->p_flags & PF_W))
                (void)*(const volatile char *)page;
            else if (may_hold_our_variables(page)) /* singly, so that a protected one stops none */
                tm_os_populate(page, tm_os.page_size);
        }
    }
    return 0;
}

void tm_os_touch_code(void) {
    dl_iterate_phdr(touch_object, NULL);
    tm_os_now_ms();
    tm_os_touch(&call_count, sizeof call_count);
}

bool tm_os_lock(void *start, size_t bytes) { return call(SYS_mlock, start, bytes, 0, 0) == 0; }

uint64_t tm_os_now_ms(void) {
    int saved = errno;
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    errno = saved;
    return (uint64_t)now.tv_sec * 1000 + (uint32_t)now.tv_nsec / 1000000;
}

void tm_os_sleep_us(uint64_t us) {
    struct timespec pause = {(time_t)(us / 1000000), (long)(us % 1000000) * 1000};
    clock_nanosleep(CLOCK_MONOTONIC, 0, &pause, NULL);
}

int tm_os_start_thread(pthread_t *thread, void *(*body)(void *), void *argument) {
    int saved = errno;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, NULL, body, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    errno = saved;
    return error;
}

int tm_os_spawn(void *(*body)(void *), void *argument) {
    pthread_t thread;
    int error = tm_os_start_thread(&thread, body, argument);
    if (!error)
        pthread_detach(thread);
    return error;
}
