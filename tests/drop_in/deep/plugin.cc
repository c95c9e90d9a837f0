// plugin.cc: a plug-in to be opened with RTLD_DEEPBIND, which allocates and frees in every way.
#include <cstdlib>
#include <dlfcn.h>
#include <malloc.h>
#include <new>
#include <unistd.h>

#include "plugin.h"

extern "C" {
void *__libc_malloc(size_t size);
void __libc_free(void *block);
}

constexpr std::align_val_t line{64};
static void *const made_by_plugin = new char[100];

template <typename Function>
static Function *look_up(const char *name) {
    return reinterpret_cast<Function *>(dlsym(RTLD_DEFAULT, name));
}

#define MAKE(call) [](size_t n) -> void * { return call; }
#define FREE(call) [](void *p) { call; }

const plugin plugin_functions = {
    {
        MAKE(malloc(n)),
        MAKE(calloc(n, 1)),
        MAKE(realloc(nullptr, n)),
        MAKE(reallocarray(nullptr, n, 1)),
        MAKE(aligned_alloc(64, n)),
        MAKE(memalign(64, n)),
        MAKE(valloc(n)),
        MAKE(pvalloc(n)),
        MAKE(__libc_malloc(n)),
        MAKE(look_up<void *(size_t)>("malloc")(n)),
        MAKE(operator new(n)),
        MAKE(operator new[](n, std::nothrow)),
        MAKE(operator new(n, line)),
        [](size_t n) {
            void *block = nullptr;
            return posix_memalign(&block, 64, n) == 0 ? block : nullptr;
        },
    },
    {
        FREE(free(p)),
        FREE(free(realloc(p, 5000))),
        FREE(free(reallocarray(p, 50, 100))),
        FREE(__libc_free(p)),
        FREE(look_up<void(void *)>("free")(p)),
        FREE(operator delete(p)),
        FREE(operator delete[](p)),
        FREE(operator delete(p, std::nothrow)),
        FREE(operator delete(p, line)),
    },
    malloc_usable_size,
    [] { return mallinfo2().uordblks + mallinfo2().hblkhd; },
    [](int of_dependency) { return of_dependency ? made_by_dependency : made_by_plugin; },
    whose,
    getppid,
};
