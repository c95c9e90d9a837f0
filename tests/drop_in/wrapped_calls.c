/* wrapped_calls.c: a program that wraps libc's system calls, as tracers, MPI libraries and fake
 * clocks do. Its wrappers allocate, with no guard against being entered again. */
#include <gnu/lib-names.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "cases.h"

static atomic_size_t memory_calls, other_calls;
static _Thread_local size_t depth, turn;

/* Blocks of every kind, so that the heap has to map, grow and give back inside the wrapper too. */
static void record(atomic_size_t *calls) {
    ++*calls;
    CHECK_AT_MOST(++depth, 3); /* the program's call, the heap's clock, and a tool's files */
    int saved_errno = errno;
    char *block = malloc(sizes[turn++ % COUNT_OF(sizes)]);
    CHECK(block);
    *block = 1;
    free(block);
    errno = saved_errno;
    depth--;
}

#define NEXT(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))
#define WRAP(calls, type, name, parameters, ...)                                                   \
    type name parameters {                                                                         \
        record(&(calls));                                                                          \
        return NEXT(name)(__VA_ARGS__);                                                            \
    }

WRAP(memory_calls, void *, mmap,
     (void *at, size_t bytes, int rights, int flags, int fd, off_t from), at, bytes, rights, flags,
     fd, from)
WRAP(memory_calls, void *, mmap64,
     (void *at, size_t bytes, int rights, int flags, int fd, off64_t from), at, bytes, rights,
     flags, fd, from)
WRAP(memory_calls, void *, mremap, (void *at, size_t bytes, size_t new_bytes, int flags, ...), at,
     bytes, new_bytes, flags)
WRAP(memory_calls, int, munmap, (void *at, size_t bytes), at, bytes)
WRAP(memory_calls, int, madvise, (void *at, size_t bytes, int advice), at, bytes, advice)
WRAP(memory_calls, int, posix_madvise, (void *at, size_t bytes, int advice), at, bytes, advice)
WRAP(memory_calls, int, mprotect, (void *at, size_t bytes, int rights), at, bytes, rights)
WRAP(memory_calls, int, mlock, (const void *at, size_t bytes), at, bytes)
WRAP(memory_calls, int, mincore, (void *at, size_t bytes, unsigned char *pages), at, bytes, pages)
WRAP(memory_calls, void *, sbrk, (intptr_t bytes), bytes)
WRAP(other_calls, int, clock_gettime, (clockid_t clock, struct timespec *now), clock, now)

long syscall(long number, ...) {
    long words[6];
    va_list list;
    va_start(list, number);
    for (size_t i = 0; i < COUNT_OF(words); i++)
        words[i] = va_arg(list, long);
    va_end(list);
    bool on_memory = number == SYS_munmap || number == SYS_mremap || number == SYS_madvise ||
                     number == SYS_mprotect || number == SYS_mincore;
    record(on_memory ? &memory_calls : &other_calls);
    return NEXT(syscall)(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}

static void *use_the_heap(void *unused) {
    churn(1, 5000);
    char *blocks[64];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(200 * KIB, 1);
    char *growing = NULL;
    for (size_t size = 16; size <= 64 * MIB; size *= 4) {
        growing = realloc(growing, size);
        CHECK(growing);
    }
    free(growing);
    free(aligned_alloc(4 * MIB, 4 * MIB));
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
    malloc_trim(0);
    return unused;
}

CASE(the_heap_calls_no_wrapper_of_a_call_on_memory) {
    memory_calls = 0;
    pthread_t thread = start_thread(use_the_heap, NULL, STACK);
    use_the_heap(NULL);
    pid_t child = fork();
    if (child == 0)
        use_the_heap(NULL), _exit(memory_calls != 0);
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    join(thread);
    CHECK(memory_calls == 0);
}

/* The block is glibc's if deep binding is off. */
CASE(neither_do_deep_binding_and_foreign_blocks) {
    memory_calls = 0;
    void *plugin = dlopen(LIBM_SO, RTLD_NOW | RTLD_DEEPBIND);
    CHECK(plugin);
    void *block = ((void *(*)(size_t))dlsym(plugin, "malloc"))(100);
    CHECK(is_ours(block) == !getenv("TMMALLOC_DEEP_BIND"));
    free(block);
    CHECK(memory_calls == 0);
}

CASE(a_wrapper_gets_blocks_of_every_size) {
    memory_calls = other_calls = 0;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *page = mmap(NULL, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(page != MAP_FAILED && munmap(page, 1) == 0);
        CHECK(clock_gettime(CLOCK_MONOTONIC, &(struct timespec){0}) == 0);
    }
    CHECK(memory_calls == 2 * COUNT_OF(sizes) && other_calls >= COUNT_OF(sizes));
}
