/* proc.h: the process as the kernel sees it: its mappings and its memory. */
#ifndef TM_OS_PROC_H
#define TM_OS_PROC_H

#include "pool/compiler.h"

struct tm_mapping {
    uintptr_t start, end;
    uint64_t offset;
    bool readable, writable, executable;
    const char *path; /* "" for anonymous memory */
};

/* Visit each mapping, in address order. False, with errno set, if /proc cannot be read. */
TM_COLD bool tm_proc_each_mapping(void (*visit)(const struct tm_mapping *mapping, void *context),
                                  void *context);

/* Visit a copy of each page's part of a range that the program has touched, without a fault if it
 * is unmapped meanwhile. skip(), if any, is asked first. False, with errno set, if the kernel
 * refuses. */
struct tm_page_reader {
    bool (*skip)(uintptr_t address, void *context);
    void (*visit)(const void *copy, size_t bytes, void *context);
    void *context;
    void *buffer;      /* a page */
    bool only_written; /* leave out the pages that are still a file's */
};
TM_COLD bool tm_proc_read_pages(uintptr_t start, uintptr_t end,
                                const struct tm_page_reader *reader);

/* Visit the guards that MADV_GUARD_INSTALL has put in a readable range, lowest first. No mapping
 * shows them. glibc guards its threads' stacks this way since 2.42. */
TM_COLD void tm_proc_each_guard(uintptr_t start, uintptr_t end,
                                void (*visit)(uintptr_t page, void *context), void *context);

/* The most memory that has been resident, less the pages of files that are now. 0 without /proc. */
TM_COLD size_t tm_proc_peak_resident(void);

bool tm_proc_is_main_thread(void);

/* How many threads are left once the main thread has ended. 0 before that, and without /proc. */
TM_COLD size_t tm_proc_threads_after_main(void);

#endif
