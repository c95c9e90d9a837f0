/* new.c: C++'s operator new and operator delete, written in C under their mangled names so that
 * the library needs no C++ runtime.
 *
 * A program may replace some operators and not others, so, as the standard requires, the array and
 * sized forms only call the four basic ones, and all are weak. The nothrow forms need a catch
 * clause: the runtime's own are kept, and they call these. */
#include "heap/fast.h"
#include "preload.h"
#include "tmmalloc.h"

#if __SIZEOF_SIZE_T__ == 8
#define SIZE "m"
#else
#define SIZE "j"
#endif
#define ALIGN "St11align_val_t"

/* Begins the definition of an operator. NOLINTBEGIN(bugprone-macro-parentheses) */
#define OPERATOR(mangled, declaration)                                                             \
    TM_API __attribute__((weak)) declaration __asm__(mangled);                                     \
    declaration
/* NOLINTEND(bugprone-macro-parentheses) */

enum { DEFAULT_ALIGNMENT = 16 };

/* The first attempt has failed: let the new-handler make room for as long as there is one. */
static TM_NOINLINE __attribute__((cold)) void *retry(size_t size, size_t alignment) {
    const void *caller = __builtin_return_address(0); /* the operators jump here, if optimised */
    for (tm_cxx_handler *handler; (handler = tm_cxx_new_handler(caller));) {
        handler();
        void *block = tm_aligned_alloc(alignment, size);
        if (block)
            return block;
    }
    tm_cxx_throw_bad_alloc(caller);
}

static TM_NOINLINE void *new_slowly(size_t size) {
    void *block = tm_malloc(size);
    return block ? block : retry(size, DEFAULT_ALIGNMENT);
}

OPERATOR("_Znw" SIZE, void *new_object(size_t size)) {
    void *block = tm_fast_alloc(size);
    return TM_LIKELY(block) ? block : new_slowly(size);
}

OPERATOR("_ZdlPv", void delete_object(void *block)) {
    if (TM_UNLIKELY(!tm_fast_free(block)))
        tm_preload_free(block);
}

OPERATOR("_Znw" SIZE ALIGN, void *new_aligned(size_t size, size_t alignment)) {
    if (!tm_is_power_of_two(alignment))
        tm_cxx_throw_bad_alloc(__builtin_return_address(0));
    void *block = tm_aligned_alloc(alignment, size);
    return block ? block : retry(size, alignment);
}

#pragma GCC diagnostic ignored "-Wunused-parameter"
/* NOLINTBEGIN(misc-unused-parameters): the heap knows a block's size and alignment. */

OPERATOR("_ZdlPv" ALIGN, void delete_aligned(void *block, size_t alignment)) {
    if (TM_UNLIKELY(!tm_fast_free(block)))
        tm_preload_free(block);
}

OPERATOR("_Zna" SIZE, void *new_array(size_t size)) { return new_object(size); }

OPERATOR("_ZdaPv", void delete_array(void *block)) { delete_object(block); }

OPERATOR("_ZdlPv" SIZE, void delete_sized(void *block, size_t size)) { delete_object(block); }

OPERATOR("_ZdaPv" SIZE, void delete_array_sized(void *block, size_t size)) { delete_array(block); }

OPERATOR("_Zna" SIZE ALIGN, void *new_array_aligned(size_t size, size_t alignment)) {
    return new_aligned(size, alignment);
}

OPERATOR("_ZdaPv" ALIGN, void delete_array_aligned(void *block, size_t alignment)) {
    delete_aligned(block, alignment);
}

OPERATOR("_ZdlPv" SIZE ALIGN,
         void delete_sized_aligned(void *block, size_t size, size_t alignment)) {
    delete_aligned(block, alignment);
}

OPERATOR("_ZdaPv" SIZE ALIGN,
         void delete_array_sized_aligned(void *block, size_t size, size_t alignment)) {
    delete_array_aligned(block, alignment);
}

/* NOLINTEND(misc-unused-parameters) */
