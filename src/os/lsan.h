/* lsan.h: have LeakSanitizer, if the program has it, search our mappings for pointers. It would
 * report each block of its own that only a block of ours points to. */
#ifndef TM_OS_LSAN_H
#define TM_OS_LSAN_H

#include <stddef.h>

/* After a range is mapped, and before it, or any part of it, is unmapped. Without LeakSanitizer
 * both return at once. With it they may wait for another thread. */
void tm_lsan_add(const void *start, size_t bytes);
void tm_lsan_remove(const void *start, size_t bytes);

#endif
