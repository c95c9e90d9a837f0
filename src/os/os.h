/* os.h: what the heap asks of the kernel. Every function keeps errno. */
#ifndef TM_OS_OS_H
#define TM_OS_OS_H

#include "pool/compiler.h"

/* Written once by tm_os_start(), before any other function here is called. */
struct tm_os {
    size_t page_size;
    unsigned page_bits;
    unsigned processors;
    uint64_t secret; /* random for each process */
};
extern TM_HIDDEN struct tm_os tm_os;

void tm_os_start(void);

/* Map zeroed pages so that the result plus lead is a multiple of alignment; NULL on failure.
 * bytes and lead are whole pages. */
void *tm_os_map(size_t bytes, size_t alignment, size_t lead, bool huge_pages);

/* False if the kernel refused, and the pages are then still there. */
bool tm_os_unmap(void *start, size_t bytes);

/* Grow a mapping, moving it if need be. NULL on failure, with the old mapping intact. */
void *tm_os_remap(void *start, size_t bytes, size_t new_bytes);

/* Give pages back but keep their addresses. Only after true do they read as zeros. */
bool tm_os_purge(void *start, size_t bytes);

/* Ask for pages ahead of their first write, in one call instead of a fault each. Only a hint. */
void tm_os_populate(void *start, size_t bytes);

/* Write to every page of a range without changing a byte, even while other threads use it. */
void tm_os_touch(void *start, size_t bytes);

/* Bring in the code and data pages of this library, of libc and of the clock. From Linux 5.14 on,
 * that includes making this library's variables ready for writing. */
void tm_os_touch_code(void);

bool tm_os_lock(void *start, size_t bytes);

/* Milliseconds on a clock that ticks every few of them, read without entering the kernel. */
uint64_t tm_os_now_ms(void);

void tm_os_sleep_ms(size_t ms);

/* Start a detached thread with every signal blocked. Returns 0, or an errno value. libc allocates
 * for it, so the caller holds no lock. */
int tm_os_spawn(void *(*body)(void *), void *argument);

/* How many calls on memory the functions above have made, in all threads. */
size_t tm_os_call_count(void);

#endif
