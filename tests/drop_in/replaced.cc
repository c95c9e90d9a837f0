// replaced.cc: a program that replaces two operators. The standard routes the rest through those.
#include <cstdlib>
#include <new>

#include "check.h"
#include "tmmalloc.h"

#ifndef __clang__
#pragma GCC diagnostic ignored "-Wsized-deallocation"
#pragma GCC diagnostic ignored "-Wmismatched-new-delete"
#endif

constexpr size_t header = 16;
static int news, deletes;

void *operator new(size_t size) {
    news++;
    return static_cast<char *>(malloc(size + header)) + header;
}

void operator delete(void *block) noexcept {
    deletes++;
    free(static_cast<char *>(block) - header);
}

int main() {
    void *block = operator new(8);
    CHECK(tm_owns(block));
    operator delete(block, 8);
    operator delete[](operator new[](8));
    operator delete[](operator new[](8), 8);
    operator delete(operator new(8, std::nothrow), std::nothrow);
    CHECK(news == 4 && deletes == 4);
}
