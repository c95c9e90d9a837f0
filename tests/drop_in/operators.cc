// operators.cc: every form of new and delete. It never names malloc.
#include <cstdint>
#include <initializer_list>
#include <new>
#include <sys/resource.h>

#include "check.h"

// Weak, so that it is no reason to link the library.
extern "C" __attribute__((weak)) bool tm_owns(const void *pointer);

using std::nothrow;
constexpr std::align_val_t page{4096};
constexpr size_t size = 100;

static const struct {
    void *(*create)(size_t);
    void (*destroy)(void *);
    size_t alignment;
    bool throws;
} forms[] = {
#define FORM(create, destroy, alignment, throws)                                                   \
    {                                                                                              \
        [](size_t n) { return operator create; }, [](void *p) { operator destroy; }, alignment,    \
            throws                                                                                 \
    }
    FORM(new (n), delete (p), 16, true),
    FORM(new (n), delete (p, size), 16, true),
    FORM(new (n, nothrow), delete (p, nothrow), 16, false),
    FORM(new[](n), delete[](p), 16, true),
    FORM(new[](n), delete[](p, size), 16, true),
    FORM(new[](n, nothrow), delete[](p, nothrow), 16, false),
    FORM(new (n, page), delete (p, page), 4096, true),
    FORM(new (n, page), delete (p, size, page), 4096, true),
    FORM(new (n, page, nothrow), delete (p, page, nothrow), 4096, false),
    FORM(new[](n, page), delete[](p, page), 4096, true),
    FORM(new[](n, page), delete[](p, size, page), 4096, true),
    FORM(new[](n, page, nothrow), delete[](p, page, nothrow), 4096, false),
};

static int handler_calls;

static void throw_on_third_call() {
    if (++handler_calls == 3)
        throw std::bad_alloc();
}

static rlimit usual_limit;

static void lift_the_limit() {
    CHECK(++handler_calls == 1 && setrlimit(RLIMIT_AS, &usual_limit) == 0);
}

static void check_that_a_retry_is_aligned() {
    constexpr size_t alignment = 64 << 20;
    CHECK(getrlimit(RLIMIT_AS, &usual_limit) == 0);
    const rlimit tight{1 << 20, usual_limit.rlim_max};
    CHECK(setrlimit(RLIMIT_AS, &tight) == 0);
    std::set_new_handler(lift_the_limit);
    void *block = operator new (4 << 20, std::align_val_t{alignment});
    CHECK(handler_calls == 1 && reinterpret_cast<uintptr_t>(block) % alignment == 0);
    operator delete (block, std::align_val_t{alignment});
}

int main() {
    CHECK(tm_owns);
    check_that_a_retry_is_aligned();
    for (const auto &form : forms) {
        // A delete that did nothing would use a new address every time.
        uintptr_t seen[64] = {};
        int reused = 0;
        for (size_t i = 0; i < 10000; i++) {
            void *block = form.create(size);
            auto address = reinterpret_cast<uintptr_t>(block);
            CHECK(tm_owns(block) && address % form.alignment == 0);
            for (uintptr_t old : seen)
                reused += old == address;
            seen[i % 64] = address;
            form.destroy(block);
        }
        CHECK(reused > 0);
        form.destroy(nullptr);

        for (bool with_handler : {false, true}) {
            handler_calls = 0;
            std::set_new_handler(with_handler ? throw_on_third_call : nullptr);
            try {
                CHECK(!form.create(SIZE_MAX / 2) && !form.throws);
            } catch (const std::bad_alloc &) {
                CHECK(form.throws);
            }
            CHECK(handler_calls == (with_handler ? 3 : 0));
        }
    }
}
