/* calltimer.c: preloaded in front of any allocator, time each call that allocates or frees.
 *
 * The times go into a histogram in the file that TM_HISTOGRAM names. Every thread and child process
 * adds to the same mapping, so nothing needs doing at exit and a killed process loses nothing. */
#include <dlfcn.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

/* Each power of two is split into STEPS buckets. measure.py reads the same layout. */
enum { STEP_BITS = 5, STEPS = 1 << STEP_BITS, BUCKETS = 64 * STEPS };

static _Atomic uint64_t *histogram; /* set before main; counters only, so relaxed */

/* Calls that this thread has begun. A new that calls malloc is counted once, as the malloc. */
static _Thread_local unsigned begun __attribute__((tls_model("initial-exec")));

__attribute__((constructor)) static void map_histogram(void) {
    const char *path = getenv("TM_HISTOGRAM");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    if (fd < 0)
        return;
    size_t bytes = BUCKETS * sizeof *histogram;
    if (ftruncate(fd, (off_t)bytes) == 0) {
        void *mapped = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        histogram = mapped == MAP_FAILED ? NULL : mapped;
    }
    close(fd);
}

static uint64_t now_ns(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (uint64_t)t.tv_sec * 1000000000U + (uint64_t)t.tv_nsec;
}

struct call {
    unsigned number;
    uint64_t start;
};

static struct call begin(void) { return (struct call){++begun, now_ns()}; }

static void end(struct call call) {
    uint64_t ns = now_ns() - call.start;
    unsigned shift = 63 - STEP_BITS - (unsigned)__builtin_clzll(ns | STEPS);
    if (histogram && call.number == begun)
        atomic_fetch_add_explicit(&histogram[(uint64_t)shift * STEPS + (ns >> shift)], 1,
                                  memory_order_relaxed);
}

/* The next definition of a symbol, looked up once. Racing threads store the same value: relaxed.
 * A C++ plug-in's private libstdc++ cannot be seen from here; the fallback then stands in.
 * NULL for the calloc that an older dlsym() makes, and can do without. */
static void *next_symbol(void *_Atomic *cache, const char *name, const char *fallback) {
    void *found = atomic_load_explicit(cache, memory_order_relaxed);
    static _Thread_local volatile bool is_looking __attribute__((tls_model("initial-exec")));
    if (!found && !(is_looking && strcmp(name, "calloc") == 0)) {
        is_looking = true;
        found = dlsym(RTLD_NEXT, name);
        found = found ? found : dlsym(RTLD_NEXT, fallback);
        atomic_store_explicit(cache, found, memory_order_relaxed);
        is_looking = false;
    }
    return found;
}

#define TIME_ALLOCATION(type, function, symbol, fallback, parameters, arguments)                   \
    EXPORT type function parameters __asm__(symbol);                                               \
    type function parameters {                                                                     \
        static void *_Atomic cache;                                                                \
        __typeof__(function) *next;                                                                \
        *(void **)&next = next_symbol(&cache, symbol, fallback);                                   \
        if (!next)                                                                                 \
            return 0;                                                                              \
        struct call call = begin();                                                                \
        type result = next arguments;                                                              \
        end(call);                                                                                 \
        return result;                                                                             \
    }
#define TIME_BY_SIZE(function, symbol)                                                             \
    TIME_ALLOCATION(void *, function, symbol, "malloc", (size_t size), (size))
#define TIME_BY_TWO(function, symbol)                                                              \
    TIME_ALLOCATION(void *, function, symbol, symbol, (size_t first, size_t size), (first, size))

/* A sized delete has a second argument, and the others ignore what is passed in its place. */
#define TIME_RELEASE(function, symbol)                                                             \
    EXPORT void function(void *block, size_t size) __asm__(symbol);                                \
    void function(void *block, size_t size) {                                                      \
        static void *_Atomic cache;                                                                \
        void (*next)(void *, size_t);                                                              \
        if (!block)                                                                                \
            return;                                                                                \
        *(void **)&next = next_symbol(&cache, symbol, "free");                                     \
        struct call call = begin();                                                                \
        next(block, size);                                                                         \
        end(call);                                                                                 \
    }

#if SIZE_MAX > UINT32_MAX
#define MANGLED_SIZE_T "m"
#else
#define MANGLED_SIZE_T "j"
#endif

TIME_BY_SIZE(timed_malloc, "malloc")
TIME_BY_SIZE(timed_new, "_Znw" MANGLED_SIZE_T)
TIME_BY_SIZE(timed_new_array, "_Zna" MANGLED_SIZE_T)
TIME_BY_TWO(timed_calloc, "calloc")
TIME_BY_TWO(timed_memalign, "memalign")
TIME_BY_TWO(timed_aligned_alloc, "aligned_alloc")
TIME_ALLOCATION(void *, timed_realloc, "realloc", "realloc", (void *block, size_t size),
                (block, size))
TIME_ALLOCATION(int, timed_posix_memalign, "posix_memalign", "posix_memalign",
                (void **block, size_t alignment, size_t size), (block, alignment, size))
TIME_RELEASE(timed_free, "free")
TIME_RELEASE(timed_delete, "_ZdlPv")
TIME_RELEASE(timed_delete_array, "_ZdaPv")
TIME_RELEASE(timed_sized_delete, "_ZdlPv" MANGLED_SIZE_T)
TIME_RELEASE(timed_sized_delete_array, "_ZdaPv" MANGLED_SIZE_T)
