/* deep_bind.c: make plug-ins opened with RTLD_DEEPBIND use this heap.
 *
 * Such a plug-in looks in its own dependencies first, so it finds malloc in libc's dynamic symbol
 * table. This file rewrites those entries, in the process's private copy, to lead here. The C++
 * runtime's operators call malloc, and follow. dlopen() is not wrapped, so it searches as ever.
 *
 * The copy costs some 16 pages, so it waits for the first dlopen(). The sign is a calloc from the
 * loader, which makes an object's link map before it binds any of its symbols. That also catches a
 * dlopen() from a constructor that runs before ours.
 *
 * If anything is refused or not as expected, nothing changes, and foreign.c does what it can. */
#include "deep_bind.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "loaded.h"
#include "options/options.h"
#include "options/parse.h"
#include "os/kernel.h"
#include "tmmalloc.h"

#ifdef __GLIBC__
#include <gnu/lib-names.h>

struct tm_deep_bind_watch tm_deep_bind_watch = {0, UINTPTR_MAX};

/* The loader's list of objects, and this object's dynamic section. A static program needs neither.
 */
#pragma weak _r_debug
extern TM_HIDDEN __attribute__((weak)) ElfW(Dyn) own_dynamic_section[] __asm__("_DYNAMIC");

/* Those that take a block come before those that give one, so that no thread, and no child forked
 * halfway, pairs this malloc with libc's free. Arrays, since pointers would need relocating. */
static const char names[][sizeof "malloc_usable_size"] = {
    "free",
    "realloc",
    "malloc_usable_size",
    "cfree",
    "free_sized",
    "free_aligned_sized",
    "reallocarray",
    "__libc_free",
    "__libc_realloc",
    "malloc",
    "calloc",
    "aligned_alloc",
    "posix_memalign",
    "memalign",
    "valloc",
    "pvalloc",
    "__libc_malloc",
    "__libc_calloc",
    "__libc_memalign",
    "__libc_valloc",
    "__libc_pvalloc",
    "malloc_trim",
    "mallopt",
    "mallinfo",
    "mallinfo2",
    "malloc_stats",
    "malloc_info",
    "__libc_mallopt",
    "__libc_mallinfo",
};
/* Both objects must have the first few. The rest depend on libc's version, and on the linker. */
enum { NAME_COUNT = sizeof names / sizeof *names, ESSENTIAL_COUNT = 3 };

/* Relaxed: the release of the rewritten entry publishes it to whoever is led here by that entry. */
static void *_Atomic originals[NAME_COUNT];

void *tm_deep_bind_original(const char *name) {
    atomic_thread_fence(memory_order_acquire);
    for (size_t i = 0; i < NAME_COUNT; i++)
        if (strcmp(names[i], name) == 0)
            return atomic_load_explicit(&originals[i], memory_order_relaxed);
    return NULL;
}

struct objects {
    const struct link_map *own, *libc, *loader;
};

/* False unless this object comes before libc, as it must to be the process's malloc. The walk ends
 * among the objects that the program started with, which stay, so it needs no lock. */
static bool find_objects(struct objects *found) {
    *found = (struct objects){0};
    const struct link_map *object = &_r_debug && _r_debug.r_ldbase ? _r_debug.r_map : NULL;
    for (; object; object = object->l_next) {
        if (object->l_ld == own_dynamic_section)
            found->own = object;
        else if (object->l_addr == _r_debug.r_ldbase)
            found->loader = object;
        else if (tm_loaded_has_soname(object, LIBC_SO))
            found->libc = object;
        if (found->libc && !found->own)
            return false;
        if (found->libc && found->loader)
            return true;
    }
    return false;
}

static bool is_function(const ElfW(Sym) * symbol) {
    return ELF32_ST_TYPE(symbol->st_info) == STT_FUNC; /* the same in both classes of ELF */
}

static bool protect(const void *start, const void *end, int protection) {
    char *page = tm_align_down(start, (size_t)getpagesize());
    size_t bytes = (size_t)((const char *)end - page);
    return tm_os_kernel(SYS_mprotect, page, bytes, (size_t)protection, 0) == 0;
}

static void redirect(const struct link_map *libc, const struct link_map *own) {
    ElfW(Sym) * theirs[NAME_COUNT] = {0}, *first = NULL, *last = NULL;
    const ElfW(Sym) * ours[NAME_COUNT];
    for (size_t i = 0; i < NAME_COUNT; i++) {
        ours[i] = tm_loaded_symbol(own, names[i]);
        theirs[i] = ours[i] ? tm_loaded_symbol(libc, names[i]) : NULL;
        if (!theirs[i] && i >= ESSENTIAL_COUNT)
            continue;
        if (!theirs[i] || !is_function(theirs[i]) || !is_function(ours[i]))
            return;
        first = first && first < theirs[i] ? first : theirs[i];
        last = last && last > theirs[i] ? last : theirs[i];
    }
    /* The old rights stay meanwhile: code that other threads run may share these pages. */
    int protection = tm_loaded_protection(libc, first, last + 1);
    if (protection < 0 || protection & PROT_WRITE ||
        !protect(first, last + 1, protection | PROT_WRITE))
        return;
    for (size_t i = 0; i < NAME_COUNT; i++) {
        if (!theirs[i])
            continue;
        atomic_store_explicit(&originals[i], (void *)(libc->l_addr + theirs[i]->st_value),
                              memory_order_relaxed);
        /* The loader adds libc's address again. Pairs with the fence in tm_deep_bind_original(). */
        __atomic_store_n(&theirs[i]->st_value, own->l_addr + ours[i]->st_value - libc->l_addr,
                         __ATOMIC_RELEASE);
    }
    protect(first, last + 1, protection);
}

/* Of two libraries in a process only the first reads the options, so ask the variable as well. */
static bool is_wanted(void) {
    size_t wanted = tm_option(deep_bind);
    const char *text = secure_getenv("TMMALLOC_DEEP_BIND");
    if (wanted && text)
        tm_parse_switch(text, &wanted);
    return wanted;
}

static void watch(uintptr_t start, uintptr_t end) {
    atomic_store_explicit(&tm_deep_bind_watch.start, start, memory_order_relaxed);
    atomic_store_explicit(&tm_deep_bind_watch.length, end - start, memory_order_release);
}

/* Whether the loader's calls come straight here. A wrapper in between hides who is calling. */
static bool is_called_directly(const struct link_map *own) {
    const ElfW(Sym) *symbol = tm_loaded_symbol(own, "calloc");
    return symbol && own->l_addr + symbol->st_value == (uintptr_t)calloc;
}

/* Whether the watch is down to the loader's code, or to nothing. Relaxed: it only saves work. */
static bool is_narrowed(void) {
    return atomic_load_explicit(&tm_deep_bind_watch.length, memory_order_relaxed) != UINTPTR_MAX;
}

/* Left for the first calloc only if that comes earlier, so that no later one has to walk a list. */
__attribute__((constructor)) static void narrow_the_watch(void) {
    struct objects objects;
    if (is_narrowed())
        return;
    if (!find_objects(&objects))
        watch(0, 0);
    else if (is_called_directly(objects.own)) /* an object's code lies before its dynamic section */
        watch(objects.loader->l_addr, (uintptr_t)objects.loader->l_ld);
}

/* The loader's other calloc is for a new thread's vector of thread-local data, of two words each.
 * Behind a wrapper, any calloc may be the one; that it got here shows whose heap the program uses.
 */
static bool may_be_dlopen(size_t element_size, const void *caller) {
    return !is_narrowed() || (tm_deep_bind_watches(caller) && element_size != 2 * sizeof(void *));
}

static TM_NOINLINE TM_COLD void redirect_once(void) {
    /* Relaxed: it only picks who writes. The loader's lock keeps a second dlopen() out meanwhile.
     */
    static atomic_flag tried = ATOMIC_FLAG_INIT;
    if (atomic_flag_test_and_set_explicit(&tried, memory_order_relaxed))
        return;
    int saved_errno = errno;
    struct objects objects;
    if (is_wanted() && find_objects(&objects))
        redirect(objects.libc, objects.own);
    watch(0, 0);
    errno = saved_errno;
}

void *tm_deep_bind_calloc(size_t count, size_t size, const void *caller) {
    narrow_the_watch();
    if (may_be_dlopen(size, caller))
        redirect_once();
    return tm_calloc(count, size);
}

#else /* No other libc has RTLD_DEEPBIND. */

struct tm_deep_bind_watch tm_deep_bind_watch;

void *tm_deep_bind_calloc(size_t count, size_t size, const void *caller) {
    (void)caller;
    return tm_calloc(count, size);
}

void *tm_deep_bind_original(const char *name) {
    (void)name;
    return NULL;
}

#endif
