/* os.h: what the heap asks of the kernel. Every function keeps errno. */
#ifndef TM_OS_OS_H
#define TM_OS_OS_H

#include "pool/compiler.h"

#include <pthread.h>

/* Written once by tm_os_start(), before any other function here is called. */
struct tm_os {
    size_t page_size;
    unsigned page_bits;
    unsigned processors;
    unsigned long allowed[128 / sizeof(long)]; /* which those are, as a cpu_set_t */
    uint64_t secret;                           /* random for each process */
};
extern TM_HIDDEN struct tm_os tm_os;

void tm_os_start(void);

#define TM_HUGE_PAGE (2 * TM_MIB)

struct tm_span {
    char *start, *end;
};

/* Transparent huge pages: never, asked for, or as the system is set. */
enum tm_page_advice { TM_PAGES_SMALL, TM_PAGES_HUGE, TM_PAGES_ANY };

void tm_os_advise(void *start, size_t bytes, enum tm_page_advice advice);

/* Map zeroed pages so that the result plus lead is a multiple of alignment; NULL on failure.
 * bytes and lead are whole pages. */
void *tm_os_map(size_t bytes, size_t alignment, size_t lead, enum tm_page_advice advice);

/* Addresses alone, aligned to a huge page; and making some of them usable. */
void *tm_os_reserve(size_t bytes, enum tm_page_advice advice);
bool tm_os_enable(void *start, size_t bytes);

/* False if the kernel refused, and the pages are then still there. */
bool tm_os_unmap(void *start, size_t bytes);

/* Grow a mapping, moving it if need be. NULL on failure, with the old mapping intact. */
void *tm_os_remap(void *start, size_t bytes, size_t new_bytes);

/* Give pages back but keep their addresses. Only after true do they read as zeros. */
bool tm_os_purge(void *start, size_t bytes);

/* The same for locked pages, from Linux 5.18 on. They are locked again when they are next touched.
 */
bool tm_os_purge_locked(void *start, size_t bytes);

/* Whether a page that holds nothing yet is locked, as all are after mlockall(). */
bool tm_os_is_locked(void *page);

/* Whether all pages of a range are like its first: no mprotect, mlock or madvise has set any apart.
 */
bool tm_os_is_plain(char *start, size_t bytes);

/* Undo MADV_GUARD_INSTALL, which that does not notice; and MADV_DONTFORK and MADV_WIPEONFORK. */
void tm_os_remove_guards(void *start, size_t bytes);
void tm_os_keep_on_fork(void *start, size_t bytes);

/* Put fresh pages in place of a range, whatever was done to it. */
void tm_os_renew(void *start, size_t bytes);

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

void tm_os_sleep_us(uint64_t us);
TM_INLINE void tm_os_sleep_ms(size_t ms) { tm_os_sleep_us((uint64_t)ms * 1000); }

/* Start a detached thread with every signal blocked. Returns 0, or an errno value. libc allocates
 * for it, so the caller holds no lock. */
int tm_os_spawn(void *(*body)(void *), void *argument);

/* The same for a caller that detaches it. */
int tm_os_start_thread(pthread_t *thread, void *(*body)(void *), void *argument);

/* How many calls on memory the functions above have made, in all threads. */
size_t tm_os_call_count(void);

#endif
