/* cxx_shared.c: the C++ runtime, as libtmmalloc.so reaches it without depending on one.
 *
 * Weak references find the runtime that a program started with. They also make the linker export
 * those parts from a program that has its runtime linked in. A C program may load a runtime later,
 * out of their sight, as Python does with an extension; that one is searched for when new fails.
 *
 * A runtime that is linked in has only the parts that its program uses, and may have an unwinder of
 * its own, which cannot finish what another began. So the exception is thrown with the parts that
 * are there, as the Itanium C++ ABI lays them out. Code that can catch has enough of them. */
#include <dlfcn.h>
#include <link.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "os/text.h"
#include "preload.h"

#define PARTS(PART)                                                                                \
    PART(get_new_handler, TM_CXX_GET_NEW_HANDLER)                                                  \
    PART(throw_bad_alloc, TM_CXX_THROW_BAD_ALLOC)                                                  \
    PART(allocate_exception, "__cxa_allocate_exception")                                           \
    PART(throw_exception, "__cxa_throw")                                                           \
    PART(bad_alloc_vtable, "_ZTVSt9bad_alloc")                                                     \
    PART(exception_type, "_ZTISt9exception")                                                       \
    PART(derived_type_vtable, "_ZTVN10__cxxabiv120__si_class_type_infoE")

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define FIELD(name, symbol) const void *name;
#define DECLARE(name, symbol) extern __attribute__((weak)) const char weak_##name[] __asm__(symbol);
#define BOUND(name, symbol) .name = weak_##name,
#define LOOK_UP(name, symbol) .name = dlsym(object, symbol),
/* NOLINTEND(bugprone-macro-parentheses) */

/* Each part is NULL if the runtime lacks it. */
struct runtime {
    PARTS(FIELD)
};
PARTS(DECLARE)

/* An object points at a vtable's functions, not at its start. */
struct vtable {
    ptrdiff_t offset_to_top;
    const void *type;
    const void *functions[3]; /* in an exception: the two destructors, and what() */
};

static bool can_throw(const struct runtime *runtime) {
    return runtime->throw_bad_alloc ||
           (runtime->allocate_exception && runtime->throw_exception &&
            (runtime->bad_alloc_vtable ||
             (runtime->exception_type && runtime->derived_type_vtable)));
}

/* An object that has a runtime stays open: an exception is about to run its code. */
static bool look_in(const char *object_name, int flags, struct runtime *runtime) {
    void *object = dlopen(object_name, RTLD_LAZY | flags);
    struct runtime found = object ? (struct runtime){PARTS(LOOK_UP)} : (struct runtime){0};
    if (can_throw(&found))
        *runtime = found;
    else if (object)
        dlclose(object);
    dlerror(); /* leaves the program no message of ours */
    return can_throw(&found);
}

struct nth_object {
    size_t to_skip;
    const char *name;
};

static int stop_at_nth(struct dl_phdr_info *object, size_t size, void *context) {
    (void)size;
    struct nth_object *nth = context;
    nth->name = object->dlpi_name;
    return nth->to_skip-- == 0;
}

/* Opening the runtime by its name would need memory, and there is none. Opening the plug-in that
 * brought it in needs none, so try every loaded object, outside dl_iterate_phdr()'s lock. */
static bool look_everywhere(struct runtime *runtime) {
    for (size_t i = 1;; i++) {
        struct nth_object nth = {i, NULL};
        if (!dl_iterate_phdr(stop_at_nth, &nth))
            return false;
        if (look_in(nth.name, RTLD_NOLOAD, runtime))
            return true;
    }
}

/* The one that the caller's own references lead to: the program's, or else that of its plug-in. */
static struct runtime find_runtime(const void *caller) {
    struct runtime runtime = {PARTS(BOUND)};
    Dl_info object;
    if (!can_throw(&runtime) &&
        !(dladdr(caller, &object) && look_in(object.dli_fname, RTLD_NOLOAD, &runtime)))
        look_everywhere(&runtime);
    return runtime;
}

tm_cxx_handler *tm_cxx_new_handler(const void *caller) {
    const void *getter = weak_get_new_handler;
    if (!getter)
        getter = find_runtime(caller).get_new_handler;
    return getter ? ((tm_cxx_handler * (*)(void)) getter)() : NULL;
}

/* A std::bad_alloc for a runtime that has none, whose program catches it as a std::exception. */

static void destroy(void *exception) { (void)exception; }

static const char *what(const void *exception) {
    (void)exception;
    return "std::bad_alloc";
}

static const struct vtable *stand_in(const struct runtime *runtime) {
    /* Relaxed: the thread that writes these reads them. Two runtimes' values are interchangeable.
     */
    static struct {
        const void *_Atomic vtable, *name, *_Atomic base;
    } type = {.name = "St9bad_alloc"};
    static const struct vtable vtable = {0, &type, {destroy, destroy, what}};
    const struct vtable *of_type = runtime->derived_type_vtable;
    atomic_store_explicit(&type.vtable, of_type->functions, memory_order_relaxed);
    atomic_store_explicit(&type.base, runtime->exception_type, memory_order_relaxed);
    return &vtable;
}

static void throw_from_parts(const struct runtime *runtime) {
    typedef const void **allocator(size_t size);
    typedef void thrower(const void **exception, const void *type, const void *destructor);
    const struct vtable *vtable =
        runtime->bad_alloc_vtable ? runtime->bad_alloc_vtable : stand_in(runtime);
    const void **exception = ((allocator *)runtime->allocate_exception)(sizeof *exception);
    *exception = vtable->functions;
    ((thrower *)runtime->throw_exception)(exception, vtable->type, vtable->functions[0]);
}

void tm_cxx_throw_bad_alloc(const void *caller) {
    struct runtime runtime = find_runtime(caller);
    if (can_throw(&runtime) || look_in("libstdc++.so.6", 0, &runtime)) {
        if (runtime.throw_bad_alloc)
            ((void (*)(void))runtime.throw_bad_alloc)();
        else
            throw_from_parts(&runtime);
    }
    tm_fatal("operator new is out of memory, and found no C++ runtime to throw std::bad_alloc");
}
