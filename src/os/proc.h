/* proc.h: the process as the kernel sees it: its mappings, its memory and its threads. */
#ifndef TM_OS_PROC_H
#define TM_OS_PROC_H

#include "pool/compiler.h"

struct tm_mapping {
    uintptr_t start, end;
    uint64_t offset;
    bool readable, writable, executable;
    const char *path; /* "" for anonymous memory */
    const char *line; /* all of it, as proc(5) gives it */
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

/* Make a mapping readable, and leave it otherwise as it is. */
void tm_proc_allow_reading(const struct tm_mapping *mapping);

/* Map a regular file for reading. NULL on failure. tm_os_unmap() undoes it. */
TM_COLD const void *tm_proc_map_file(const char *path, size_t *bytes);

/* Hold the other threads in a handler of SIGURG, with their registers on their stacks, until
 * tm_proc_resume(). Each puts the lowest address in use of its stack in tops, while there is room.
 * Returns how many did. A thread that blocks the signal runs on. The handler stays for good. */
TM_COLD size_t tm_proc_suspend(uintptr_t *tops, size_t most);
TM_COLD void tm_proc_resume(void);

bool tm_proc_is_main_thread(void);

/* How many threads are left once the main thread has ended. 0 before that, and without /proc. */
TM_COLD size_t tm_proc_threads_after_main(void);

#endif
