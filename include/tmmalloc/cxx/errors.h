// errors.h: how the C++ headers fail. Include <tmmalloc/cxx.h>.
#ifndef TMMALLOC_CXX_ERRORS_H
#define TMMALLOC_CXX_ERRORS_H

#include <cstdio>
#include <cstdlib>
#include <new>

namespace tmmalloc::detail {

// For misuse, as the library does it: one line, and SIGABRT.
[[noreturn]] inline void stop(const char *cause) noexcept {
    std::fprintf(stderr, "tmmalloc: %s\n", cause);
    std::abort();
}

template <class T>
T *or_throw(T *made) {
    if (!made)
        throw std::bad_alloc();
    return made;
}

} // namespace tmmalloc::detail

#endif
