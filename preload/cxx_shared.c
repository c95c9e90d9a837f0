/* cxx_shared.c: the C++ runtime, as libtmmalloc.so reaches it without depending on one.
 *
 * Weak references find the runtime that a program started with. A C program may load one later,
 * out of their sight, as Python does with an extension; that one is searched for when new fails. */
#include <dlfcn.h>
#include <link.h>

#include "os/text.h"
#include "preload.h"

typedef tm_cxx_handler *handler_getter(void);
typedef void thrower(void);

__attribute__((weak)) handler_getter get_new_handler __asm__(TM_CXX_GET_NEW_HANDLER);
__attribute__((weak)) thrower throw_bad_alloc __asm__(TM_CXX_THROW_BAD_ALLOC);

/* An object that has the symbol stays open: an exception is about to run its code. */
static void *look_in(const char *object_name, int flags, const char *symbol) {
    void *object = dlopen(object_name, RTLD_LAZY | flags);
    void *address = object ? dlsym(object, symbol) : NULL;
    if (object && !address)
        dlclose(object);
    return address;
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
static void *look_everywhere(const char *symbol) {
    void *address = NULL;
    for (size_t i = 1; !address; i++) {
        struct nth_object nth = {i, NULL};
        if (!dl_iterate_phdr(stop_at_nth, &nth))
            break;
        address = look_in(nth.name, RTLD_NOLOAD, symbol);
    }
    return address;
}

tm_cxx_handler *tm_cxx_new_handler(void) {
    handler_getter *function = get_new_handler;
    if (!function)
        function = (handler_getter *)look_everywhere(TM_CXX_GET_NEW_HANDLER);
    return function ? function() : NULL;
}

void tm_cxx_throw_bad_alloc(void) {
    thrower *function = throw_bad_alloc;
    if (!function)
        function = (thrower *)look_everywhere(TM_CXX_THROW_BAD_ALLOC);
    if (!function) /* A runtime that was linked statically may lack the function. */
        function = (thrower *)look_in("libstdc++.so.6", 0, TM_CXX_THROW_BAD_ALLOC);
    if (function)
        function();
    tm_fatal("operator new is out of memory, and found no C++ runtime to throw std::bad_alloc");
}
