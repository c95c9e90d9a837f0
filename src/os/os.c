/* os.c: the heap's system calls. */
#include "os/os.h"

#include "os/lsan.h"
#include "os/text.h"
#include "pool/block.h"

#include <errno.h>
#include <limits.h>
#include <link.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23 /* Linux 5.14; older kernels answer EINVAL */
#endif

struct tm_os tm_os;

#ifdef TM_COUNT_STEPS
TM_THREAD_LOCAL size_t tm_steps, tm_system_calls;
#endif

static _Atomic size_t call_count; /* relaxed: a statistic */

_Noreturn void tm_pool_fault(const char *what, const void *address) {
    tm_fatal("%s %p", what, address);
}

/* Count a call, and return the errno to put back after it. */
static int enter_kernel(void) {
    TM_SYSTEM_CALL();
    atomic_fetch_add_explicit(&call_count, 1, memory_order_relaxed);
    return errno;
}

size_t tm_os_call_count(void) { return atomic_load_explicit(&call_count, memory_order_relaxed); }

/* Through syscall(): libc's wrapper lies in 64 KiB of code that a small program never pages in. */
static unsigned count_processors(void) {
    unsigned long allowed[CPU_SETSIZE / (CHAR_BIT * sizeof(long))] = {0};
    if (syscall(SYS_sched_getaffinity, 0, sizeof allowed, allowed) < 0)
        return CPU_SETSIZE; /* as when the machine has more than the set holds */
    unsigned count = 0;
    for (size_t i = 0; i < sizeof allowed / sizeof *allowed; i++)
        for (; allowed[i]; allowed[i] &= allowed[i] - 1)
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

static bool advise(void *start, size_t bytes, int advice) {
    int saved = enter_kernel();
    bool done = madvise(start, bytes, advice) == 0;
    errno = saved;
    return done;
}

static char *map_anywhere(size_t bytes) {
    int saved = enter_kernel();
    void *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    errno = saved;
    return start == MAP_FAILED ? NULL : start;
}

void *tm_os_map(size_t bytes, size_t alignment, size_t lead, bool huge_pages) {
    size_t slack = alignment > tm_os.page_size ? alignment - tm_os.page_size : 0;
    char *raw = bytes <= SIZE_MAX - slack ? map_anywhere(bytes + slack) : NULL;
    if (!raw)
        return NULL;
    /* Linux maps downward, so the highest place touches the last mapping and merges with it.
     * Slack that cannot be unmapped costs addresses only. */
    char *start = tm_align_down(raw + slack + lead, alignment) - lead;
    if (start != raw)
        tm_os_unmap(raw, (size_t)(start - raw));
    if (start != raw + slack)
        tm_os_unmap(start + bytes, (size_t)(raw + slack - start));
    advise(start, bytes, huge_pages ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    tm_lsan_add(start, bytes);
    return start;
}

bool tm_os_unmap(void *start, size_t bytes) {
    int saved = enter_kernel();
    tm_lsan_remove(start, bytes);
    bool done = munmap(start, bytes) == 0;
    if (!done)
        tm_lsan_add(start, bytes);
    errno = saved;
    return done;
}

void *tm_os_remap(void *start, size_t bytes, size_t new_bytes) {
    int saved = enter_kernel();
    tm_lsan_remove(start, bytes);
    void *moved = mremap(start, bytes, new_bytes, MREMAP_MAYMOVE);
    tm_lsan_add(moved == MAP_FAILED ? start : moved, moved == MAP_FAILED ? bytes : new_bytes);
    errno = saved;
    return moved == MAP_FAILED ? NULL : moved;
}

bool tm_os_purge(void *start, size_t bytes) { return advise(start, bytes, MADV_DONTNEED); }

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
#define VARIABLES_SPAN TM_MIB

static bool may_hold_our_variables(const char *page) {
    static char initialised = 1;
    return (uintptr_t)page - (uintptr_t)&initialised + VARIABLES_SPAN < 2 * VARIABLES_SPAN ||
           (uintptr_t)page - (uintptr_t)&call_count + VARIABLES_SPAN < 2 * VARIABLES_SPAN;
}

__attribute__((no_sanitize("thread", "undefined"))) static int
touch_object(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)size, (void)unused;
    bool ours = object_holds(object, (uintptr_t)touch_object);
    if (!ours && !object_holds(object, (uintptr_t)madvise))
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

bool tm_os_lock(void *start, size_t bytes) {
    int saved = enter_kernel();
    bool done = mlock(start, bytes) == 0;
    errno = saved;
    return done;
}

uint64_t tm_os_now_ms(void) {
    int saved = errno;
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    errno = saved;
    return (uint64_t)now.tv_sec * 1000 + (uint32_t)now.tv_nsec / 1000000;
}

void tm_os_sleep_ms(size_t ms) {
    struct timespec pause = {.tv_sec = (time_t)(ms / 1000), .tv_nsec = (long)(ms % 1000) * 1000000};
    clock_nanosleep(CLOCK_MONOTONIC, 0, &pause, NULL);
}

int tm_os_spawn(void *(*body)(void *), void *argument) {
    int saved = errno;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, body, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!error)
        pthread_detach(thread);
    errno = saved;
    return error;
}
