/* proc.c: reading /proc. Nothing here allocates or takes a lock of libc's. */
#include "os/proc.h"

#include "os/file.h"
#include "os/os.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* Not /proc/self, which is empty once the main thread has ended. */
#define SELF "/proc/thread-self/"

static long thread_id(void) { return syscall(SYS_gettid); }

bool tm_proc_is_main_thread(void) { return thread_id() == getpid(); }

struct status {
    bool main_has_ended;
    size_t threads; /* with the main thread, even then */
    size_t peak_kib, shared_kib;
};

static void parse_status(char *line, void *context) {
    struct status *status = context;
    status->main_has_ended |= strncmp(line, "State:\tZ", 8) == 0;
    if (strncmp(line, "Threads:", 8) == 0)
        status->threads = strtoul(line + 8, NULL, 10);
    if (strncmp(line, "VmHWM:", 6) == 0)
        status->peak_kib = strtoul(line + 6, NULL, 10);
    if (strncmp(line, "RssFile:", 8) == 0 || strncmp(line, "RssShmem:", 9) == 0)
        status->shared_kib += strtoul(strchr(line, ':') + 1, NULL, 10);
}

size_t tm_proc_peak_resident(void) {
    struct status status = {0};
    tm_file_each_line(SELF "status", parse_status, &status);
    return (status.peak_kib - tm_min(status.shared_kib, status.peak_kib)) * TM_KIB;
}

size_t tm_proc_threads_after_main(void) {
    struct status status = {0};
    tm_file_each_line("/proc/self/status", parse_status, &status);
    return status.main_has_ended && status.threads ? status.threads - 1 : 0;
}

struct mapping_visitor {
    void (*visit)(const struct tm_mapping *mapping, void *context);
    void *context;
};

/* start-end rwxp offset device inode path */
static void parse_mapping(char *line, void *context) {
    struct tm_mapping mapping;
    char *at;
    mapping.start = strtoul(line, &at, 16);
    mapping.end = strtoul(at + 1, &at, 16);
    mapping.readable = at[1] == 'r';
    mapping.writable = at[2] == 'w';
    mapping.executable = at[3] == 'x';
    mapping.offset = strtoull(at + 5, &at, 16);
    for (int field = 0; field < 2; field++) {
        at += strspn(at, " ");
        at += strcspn(at, " ");
    }
    mapping.path = at + strspn(at, " ");
    const struct mapping_visitor *visitor = context;
    visitor->visit(&mapping, visitor->context);
}

bool tm_proc_each_mapping(void (*visit)(const struct tm_mapping *mapping, void *context),
                          void *context) {
    return tm_file_each_line(SELF "maps", parse_mapping, &(struct mapping_visitor){visit, context});
}

/* As read(), through the kernel, so that a page that cannot be read is an error and no fault. */
static ssize_t copy_own(void *buffer, uintptr_t at, size_t bytes) {
    struct iovec to = {buffer, bytes}, from = {(void *)at, bytes};
    return process_vm_readv((pid_t)thread_id(), &to, 1, &from, 1, 0);
}

/* Bits of a page's entry in pagemap. A guard counts as swapped too; Linux 6.15 gave it its bit. */
#define PRESENT (UINT64_C(1) << 63)
#define SWAPPED (UINT64_C(1) << 62)
#define OF_A_FILE (UINT64_C(1) << 61)
#define GUARD (UINT64_C(1) << 58)

/* Visit each page's part of a range, until visit returns false. An entry that cannot be read has
 * all bits set. */
static bool each_page(uintptr_t start, uintptr_t end,
                      bool (*visit)(uintptr_t at, size_t bytes, uint64_t entry,
                                    const void *context),
                      const void *context) {
    enum { BATCH = 128 };
    uint64_t entries[BATCH];
    int fd = tm_file_open(SELF "pagemap", O_RDONLY);
    bool going = true;
    for (uintptr_t at = start, index = 0; going && at < end; index = (index + 1) % BATCH) {
        uintptr_t page = at >> tm_os.page_bits, next = tm_min((page + 1) << tm_os.page_bits, end);
        if (!index) {
            memset(entries, 0xFF, sizeof entries);
            if (lseek(fd, (off_t)(page * sizeof *entries), SEEK_SET) >= 0)
                tm_file_read(fd, entries, sizeof entries);
        }
        going = visit(at, next - at, entries[index], context);
        at = next;
    }
    int saved = errno;
    tm_file_close(fd);
    errno = saved;
    return going;
}

static bool read_page(uintptr_t at, size_t bytes, uint64_t entry, const void *context) {
    const struct tm_page_reader *reader = context;
    if (!(entry & (PRESENT | SWAPPED)) || (reader->only_written && entry & OF_A_FILE) ||
        (reader->skip && reader->skip(at, reader->context)))
        return true;
    ssize_t got = copy_own(reader->buffer, at, bytes);
    if (got > 0)
        reader->visit(reader->buffer, (size_t)got, reader->context);
    return got >= 0 || errno == EFAULT;
}

bool tm_proc_read_pages(uintptr_t start, uintptr_t end, const struct tm_page_reader *reader) {
    return each_page(start, end, read_page, reader);
}

struct guard_visitor {
    void (*visit)(uintptr_t page, void *context);
    void *context;
};

static bool try_for_guard(uintptr_t at, size_t bytes, uint64_t entry, const void *context) {
    (void)bytes;
    const struct guard_visitor *visitor = context;
    char byte;
    if (entry & (SWAPPED | GUARD) && copy_own(&byte, at, 1) < 0 && errno == EFAULT)
        visitor->visit(at, visitor->context);
    return true;
}

void tm_proc_each_guard(uintptr_t start, uintptr_t end,
                        void (*visit)(uintptr_t page, void *context), void *context) {
    each_page(start, end, try_for_guard, &(struct guard_visitor){visit, context});
}
