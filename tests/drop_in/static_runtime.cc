// static_runtime.cc: a failed new in code that has the C++ runtime linked in, as a program or as a
// plug-in. What it catches, CAUGHT, decides which parts of the runtime the linker takes.
#include <cstdint>
#include <cstring>
#include <exception>
#include <new>

#include "check.h"

#ifndef CAUGHT
#define CAUGHT std::bad_alloc
#endif

static int handler_calls;
static volatile size_t too_much = SIZE_MAX / 4;

static void give_up_on_second_call() {
    if (++handler_calls % 2 == 0)
        std::set_new_handler(nullptr);
}

static void check_throws(void *(*create)()) {
    handler_calls = 0;
    std::set_new_handler(give_up_on_second_call);
    try {
        CHECK(!create() && false);
    } catch (const CAUGHT &error) {
        CHECK(handler_calls == 2 && strcmp(error.what(), "std::bad_alloc") == 0);
    }
}

// The blocks pass through here so that no call of new is a tail call.
static void *volatile block;

extern "C" int fail_to_allocate() {
    check_throws([] { return block = operator new(too_much); });
    check_throws([] { return block = operator new[](too_much); });
    check_throws([] { return block = operator new (too_much, std::align_val_t{64}); });
    handler_calls = 0;
    std::set_new_handler(give_up_on_second_call);
    CHECK(!operator new(too_much, std::nothrow) && handler_calls == 2);
    return 0;
}

int main() { return fail_to_allocate(); }
