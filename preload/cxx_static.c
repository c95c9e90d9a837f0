/* cxx_static.c: the C++ runtime, as libtmmalloc.a reaches it. The linker takes this file only for
 * a program that uses operator new, and such a program links a runtime. */
#include "preload.h"

tm_cxx_handler *get_new_handler(void) __asm__(TM_CXX_GET_NEW_HANDLER);
_Noreturn void throw_bad_alloc(void) __asm__(TM_CXX_THROW_BAD_ALLOC);

tm_cxx_handler *tm_cxx_new_handler(const void *caller) {
    (void)caller;
    return get_new_handler();
}

void tm_cxx_throw_bad_alloc(const void *caller) {
    (void)caller;
    throw_bad_alloc();
}
