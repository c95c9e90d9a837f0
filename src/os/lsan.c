/* lsan.c: LeakSanitizer forgets a region only as a whole, so they are listed here to be split. */
#include "os/lsan.h"

#include "pool/compiler.h"

#include <pthread.h>
#include <sys/mman.h>

__attribute__((weak)) void __lsan_register_root_region(const void *start, size_t bytes);
__attribute__((weak)) void __lsan_unregister_root_region(const void *start, size_t bytes);

/* Far more than the kernel's default limit on mappings. One that is not listed stays a root. */
enum { REGIONS_MOST = 1 << 18 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* covers the list */
static struct region { const char *start, *end; } * regions;
static size_t count;

static void add(const char *start, const char *end) {
    if (start >= end)
        return;
    __lsan_register_root_region(start, (size_t)(end - start));
    if (regions != MAP_FAILED && count < REGIONS_MOST)
        regions[count++] = (struct region){start, end};
}

/* A thread that forks holds the lock while other fork handlers run, which may map and unmap. */
static TM_THREAD_LOCAL unsigned depth;

static void take_lock(void) {
    if (!depth++)
        pthread_mutex_lock(&lock);
}

static void drop_lock(void) {
    if (!--depth)
        pthread_mutex_unlock(&lock);
}

__attribute__((constructor(101))) static void on_load(void) {
    if (__lsan_register_root_region)
        pthread_atfork(take_lock, drop_lock, drop_lock);
}

void tm_lsan_add(const void *start, size_t bytes) {
    if (!__lsan_register_root_region)
        return;
    take_lock();
    if (!regions)
        regions = mmap(NULL, REGIONS_MOST * sizeof *regions, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    add(start, (const char *)start + bytes);
    drop_lock();
}

void tm_lsan_remove(const void *start, size_t bytes) {
    if (!__lsan_unregister_root_region)
        return;
    const char *first = start, *end = first + bytes;
    take_lock();
    for (size_t i = count; i--;) {
        struct region region = regions[i];
        if (region.end <= first || region.start >= end)
            continue;
        __lsan_unregister_root_region(region.start, (size_t)(region.end - region.start));
        regions[i] = regions[--count];
        add(region.start, first);
        add(end, region.end);
    }
    drop_lock();
}
