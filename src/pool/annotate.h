/* annotate.h: tell a memory checker which bytes the program may touch.
 * In an ordinary build everything here is empty.
 *
 *   tm_annotate_hide()    the program may not touch these bytes
 *   tm_annotate_show()    it may
 *   tm_annotate_fresh()   it may, but has yet to write them
 *   TM_UNCHECKED;         until this scope ends, the library itself touches hidden bytes
 *
 * AddressSanitizer checks only instrumented code, which the library is not, and calls such as
 * memset(). Valgrind checks every instruction, and so needs TM_UNCHECKED. */
#ifndef TM_POOL_ANNOTATE_H
#define TM_POOL_ANNOTATE_H

#include "compiler.h"

#if defined TM_ASAN
#include <sanitizer/asan_interface.h>
#define TM_ANNOTATED 1
#define TM_UNCHECKED (void)0
TM_INLINE void tm_annotate_hide(const void *p, size_t n) { __asan_poison_memory_region(p, n); }
TM_INLINE void tm_annotate_show(const void *p, size_t n) { __asan_unpoison_memory_region(p, n); }
TM_INLINE void tm_annotate_fresh(const void *p, size_t n) { tm_annotate_show(p, n); }

#elif defined TM_VALGRIND
#include <valgrind/memcheck.h>
#define TM_ANNOTATED 1
#define TM_UNCHECKED                                                                               \
    __attribute__((cleanup(tm_check_again), unused)) char unchecked = tm_stop_checking()
TM_INLINE char tm_stop_checking(void) {
    VALGRIND_DISABLE_ERROR_REPORTING;
    return 0;
}
TM_INLINE void tm_check_again(const char *unused) {
    (void)unused;
    VALGRIND_ENABLE_ERROR_REPORTING;
}
TM_INLINE void tm_annotate_hide(const void *p, size_t n) { VALGRIND_MAKE_MEM_NOACCESS(p, n); }
TM_INLINE void tm_annotate_show(const void *p, size_t n) { VALGRIND_MAKE_MEM_DEFINED(p, n); }
TM_INLINE void tm_annotate_fresh(const void *p, size_t n) { VALGRIND_MAKE_MEM_UNDEFINED(p, n); }

#else
#define TM_ANNOTATED 0
#define TM_UNCHECKED (void)0
TM_INLINE void tm_annotate_hide(const void *p, size_t n) { (void)p, (void)n; }
TM_INLINE void tm_annotate_show(const void *p, size_t n) { (void)p, (void)n; }
TM_INLINE void tm_annotate_fresh(const void *p, size_t n) { (void)p, (void)n; }
#endif

/* Hidden bytes after each heap block, so that an overflow cannot land in a live neighbour. */
#define TM_REDZONE ((size_t)(TM_ANNOTATED ? 16 : 0))

#endif
