/* annotate.h: tell a memory checker which bytes the program may touch.
 * In an ordinary build every function here is empty. */
#ifndef TM_POOL_ANNOTATE_H
#define TM_POOL_ANNOTATE_H

#include "compiler.h"

#ifdef TM_ASAN
#include <sanitizer/asan_interface.h>
#define TM_ANNOTATED 1
TM_INLINE void tm_annotate_hide(const void *p, size_t n) { __asan_poison_memory_region(p, n); }
TM_INLINE void tm_annotate_show(const void *p, size_t n) { __asan_unpoison_memory_region(p, n); }
#else
#define TM_ANNOTATED 0
TM_INLINE void tm_annotate_hide(const void *p, size_t n) { (void)p, (void)n; }
TM_INLINE void tm_annotate_show(const void *p, size_t n) { (void)p, (void)n; }
#endif

/* Hidden bytes after each heap block, so that an overflow cannot land in a live neighbour. */
#define TM_REDZONE ((size_t)(TM_ANNOTATED ? 16 : 0))

#endif
