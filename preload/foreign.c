/* foreign.c: blocks that this heap does not own.
 *
 * Code that looked malloc up in libc itself, or a plug-in that deep_bind.c could not redirect,
 * allocates from glibc, and may leave the block for the program to free. Such a block goes back to
 * glibc. A pointer that cannot be glibc's stops the program here, with a better message than a
 * crash inside glibc would give. */
#include <dlfcn.h>
#include <errno.h>
#include <malloc.h>
#include <stdatomic.h>
#include <stdint.h>

#include "deep_bind.h"
#include "os/probe.h"
#include "os/text.h"
#include "preload.h"

enum function { FREE, REALLOC, USABLE_SIZE, MALLINFO, FUNCTION_COUNT };

/* The definition that ours hides. NULL in a static program, which has no other malloc. */
static void *hidden(enum function function) {
    static const char *const names[] = {"free", "realloc", "malloc_usable_size", "mallinfo"};
    /* Relaxed: every thread finds the same address, in code that was loaded before any ran. */
    static void *_Atomic found[FUNCTION_COUNT];
    void *address = atomic_load_explicit(&found[function], memory_order_relaxed);
    if (!address) {
        /* In this order: from the moment that libc's symbol leads here, there is an original. */
        void *next = dlsym(RTLD_NEXT, names[function]);
        void *original = tm_deep_bind_original(names[function]);
        address = original ? original : next;
        atomic_store_explicit(&found[function], address, memory_order_relaxed);
    }
    return address;
}

#ifdef __GLIBC__
static bool glibc_has_blocks(void) {
    /* Relaxed: it only saves asking again, which walks glibc's free lists. */
    static atomic_bool known;
    if (atomic_load_explicit(&known, memory_order_relaxed))
        return true;
    struct mallinfo (*ask)(void) = (struct mallinfo(*)(void))hidden(MALLINFO);
    struct mallinfo info = ask ? ask() : (struct mallinfo){0};
    if (info.arena == 0 && info.hblks == 0)
        return false;
    atomic_store_explicit(&known, true, memory_order_relaxed);
    return true;
}
#else
static bool glibc_has_blocks(void) { return false; }
#endif

/* glibc's version of function, if block can be glibc's: its blocks follow a header of two words. */
static void *function_for(void *block, enum function function) {
    const size_t header = 2 * sizeof(size_t);
    if ((uintptr_t)block % header != 0)
        tm_fatal("invalid pointer %p: misaligned, and outside the heap", block);
    if (tm_os_is_unmapped((char *)block - header))
        tm_fatal("invalid pointer %p: not mapped; a double free of a huge block?", block);
    if (!glibc_has_blocks())
        tm_fatal("invalid pointer %p: not from malloc, or a double free of a huge block", block);
    return hidden(function);
}

void tm_foreign_free(void *block) {
    int saved_errno = errno;
    ((void (*)(void *))function_for(block, FREE))(block);
    errno = saved_errno;
}

void *tm_foreign_realloc(void *block, size_t size) {
    return ((void *(*)(void *, size_t))function_for(block, REALLOC))(block, size);
}

size_t tm_foreign_usable_size(void *block) {
    return ((size_t(*)(void *))function_for(block, USABLE_SIZE))(block);
}
