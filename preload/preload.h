/* preload.h: what the parts of the interposer share.
 *
 * A process may load both libraries, and then only the first one's heap may run. So the interposer
 * reaches the heap in two ways alone: through public tm_* functions, which the dynamic linker binds
 * to the first, and through the inline paths of heap/fast.h, which always miss in an unused copy.
 */
#ifndef TM_PRELOAD_H
#define TM_PRELOAD_H

#include <stddef.h>

/* malloc.c: free() after the fast path has missed, for NULL and for foreign blocks too. */
void tm_preload_free(void *block);

/* foreign.c: a block that is not ours goes to glibc's malloc, or stops the program. */
void tm_foreign_free(void *block);
void *tm_foreign_realloc(void *block, size_t size);
size_t tm_foreign_usable_size(void *block);

/* cxx_shared.c or cxx_static.c: what a failed operator new needs from the C++ runtime. Where a
 * process has several, caller is a hint: an address in the code that called new. */
typedef void tm_cxx_handler(void);
tm_cxx_handler *tm_cxx_new_handler(const void *caller);
_Noreturn void tm_cxx_throw_bad_alloc(const void *caller);

/* std::get_new_handler() and std::__throw_bad_alloc(), which libstdc++ and libc++ both export. */
#define TM_CXX_GET_NEW_HANDLER "_ZSt15get_new_handlerv"
#define TM_CXX_THROW_BAD_ALLOC "_ZSt17__throw_bad_allocv"

#endif
