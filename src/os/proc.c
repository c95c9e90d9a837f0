/* proc.c: reading /proc, and stopping threads. Nothing here allocates or takes a lock of libc's. */
#include "os/proc.h"

#include "os/file.h"
#include "os/os.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* Not /proc/self, which is empty once the main thread has ended. */
#define SELF "/proc/thread-self/"

static long thread_id(void) { return syscall(SYS_gettid); }

bool tm_proc_is_main_thread(void) { return thread_id() == getpid(); }

/* A longer line is cut. */
static bool each_line(const char *path, void (*visit)(char *line, void *context), void *context) {
    int fd = tm_file_open(path, O_RDONLY);
    if (fd < 0)
        return false;
    char chunk[512], line[1024];
    size_t length = 0;
    ssize_t got;
    while ((got = tm_file_read(fd, chunk, sizeof chunk)) > 0) {
        for (const char *at = chunk; at < chunk + got; at++) {
            if (*at == '\n') {
                line[length] = '\0';
                visit(line, context);
                length = 0;
            } else if (length < sizeof line - 1) {
                line[length++] = *at;
            }
        }
    }
    tm_file_close(fd);
    return got == 0;
}

struct status {
    bool main_has_ended;
    size_t threads; /* with the main thread, even then */
};

static void parse_status(char *line, void *context) {
    struct status *status = context;
    status->main_has_ended |= strncmp(line, "State:\tZ", 8) == 0;
    if (strncmp(line, "Threads:", 8) == 0)
        status->threads = strtoul(line + 8, NULL, 10);
}

size_t tm_proc_threads_after_main(void) {
    struct status status = {0};
    each_line("/proc/self/status", parse_status, &status);
    return status.main_has_ended && status.threads ? status.threads - 1 : 0;
}

struct mapping_visitor {
    void (*visit)(const struct tm_mapping *mapping, void *context);
    void *context;
};

/* start-end rwxp offset device inode path */
static void parse_mapping(char *line, void *context) {
    struct tm_mapping mapping = {.line = line};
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
    return each_line(SELF "maps", parse_mapping, &(struct mapping_visitor){visit, context});
}

static bool read_page(uintptr_t at, size_t bytes, const struct tm_page_reader *reader) {
    if (reader->skip && reader->skip(at, reader->context))
        return true;
    struct iovec to = {reader->buffer, bytes}, from = {(void *)at, bytes};
    ssize_t got = process_vm_readv((pid_t)thread_id(), &to, 1, &from, 1, 0);
    if (got > 0)
        reader->visit(reader->buffer, (size_t)got, reader->context);
    return got >= 0 || errno == EFAULT;
}

bool tm_proc_read_pages(uintptr_t start, uintptr_t end, const struct tm_page_reader *reader) {
    /* The top two bits of a page's entry: it is present, or swapped. The next: it is a file's.
     * Without entries, take all three for set. */
    enum { BATCH = 128 };
    uint64_t entries[BATCH];
    int fd = tm_file_open(SELF "pagemap", O_RDONLY);
    bool allowed = true;
    for (uintptr_t at = start, index = 0; allowed && at < end; index = (index + 1) % BATCH) {
        uintptr_t page = at >> tm_os.page_bits, next = tm_min((page + 1) << tm_os.page_bits, end);
        if (!index) {
            memset(entries, 0xFF, sizeof entries);
            if (lseek(fd, (off_t)(page * sizeof *entries), SEEK_SET) >= 0)
                tm_file_read(fd, entries, sizeof entries);
        }
        bool wanted = entries[index] >> 62 && !(reader->only_written && entries[index] >> 61 & 1);
        allowed = !wanted || read_page(at, next - at, reader);
        at = next;
    }
    int saved = errno;
    tm_file_close(fd);
    errno = saved;
    return allowed;
}

void tm_proc_allow_reading(const struct tm_mapping *mapping) {
    mprotect((void *)mapping->start, mapping->end - mapping->start,
             PROT_READ | (mapping->writable ? PROT_WRITE : 0) |
                 (mapping->executable ? PROT_EXEC : 0));
}

const void *tm_proc_map_file(const char *path, size_t *bytes) {
    struct stat file;
    int fd = stat(path, &file) == 0 && S_ISREG(file.st_mode) ? tm_file_open(path, O_RDONLY) : -1;
    if (fd < 0)
        return NULL;
    *bytes = fstat(fd, &file) == 0 ? (size_t)file.st_size : 0;
    void *start = mmap(NULL, *bytes, PROT_READ, MAP_PRIVATE, fd, 0);
    tm_file_close(fd);
    return start == MAP_FAILED ? NULL : start;
}

/* Sequentially consistent throughout. round is odd while threads are to be held, and publishes the
 * two fields before it; answered publishes what the threads have put in tops. */
static struct {
    uintptr_t *tops;
    size_t most;
    _Atomic size_t round, arrived, answered, inside;
} hold;

enum { ANSWER_MS = 2000 };

static void stand_still(int signal_number) {
    (void)signal_number;
    int saved = errno;
    hold.inside++;
    size_t round = hold.round;
    if (round % 2) {
        size_t index = hold.arrived++;
        if (index < hold.most)
            hold.tops[index] = (uintptr_t)__builtin_frame_address(0);
        hold.answered++;
        while (hold.round == round)
            tm_os_sleep_ms(1);
    }
    hold.inside--;
    errno = saved;
}

static void note_if_deaf(char *line, void *deaf) {
    if (strncmp(line, "SigBlk:", 7) == 0)
        *(bool *)deaf |= strtoull(line + 7, NULL, 16) >> (SIGURG - 1) & 1;
    if (strncmp(line, "State:\tZ", 8) == 0)
        *(bool *)deaf = true;
}

static size_t signal_thread(long id) {
    char path[64];
    bool deaf = false;
    snprintf(path, sizeof path, "/proc/self/task/%ld/status", id);
    return id > 0 && id != thread_id() && each_line(path, note_if_deaf, &deaf) && !deaf &&
           syscall(SYS_tgkill, getpid(), id, SIGURG) == 0;
}

/* Returns how many. */
static size_t signal_other_threads(void) {
    struct entry { /* linux_dirent64 of getdents(2) */
        uint64_t inode, offset;
        unsigned short length;
        unsigned char type;
        char name[];
    };
    uint64_t entries[64];
    size_t count = 0;
    int fd = tm_file_open("/proc/self/task", O_RDONLY | O_DIRECTORY);
    for (long got; (got = syscall(SYS_getdents64, fd, entries, sizeof entries)) > 0;)
        for (char *at = (char *)entries; at < (char *)entries + got;
             at += ((struct entry *)at)->length)
            count += signal_thread(strtol(((struct entry *)at)->name, NULL, 10));
    tm_file_close(fd);
    return count;
}

size_t tm_proc_suspend(uintptr_t *tops, size_t most) {
    /* With SA_NODEFER a thread on its way out of the last round does not look deaf. */
    struct sigaction action = {.sa_handler = stand_still, .sa_flags = SA_RESTART | SA_NODEFER};
    sigfillset(&action.sa_mask);
    sigdelset(&action.sa_mask, SIGURG);
    sigaction(SIGURG, &action, NULL);
    hold.tops = tops;
    hold.most = most;
    hold.arrived = hold.answered = 0;
    hold.round++;
    size_t asked = signal_other_threads();
    for (unsigned ms = 0; hold.answered < asked && ms < ANSWER_MS; ms++)
        tm_os_sleep_ms(1);
    return tm_min(hold.answered, most);
}

void tm_proc_resume(void) {
    hold.round++;
    for (unsigned ms = 0; hold.inside && ms < ANSWER_MS; ms++)
        tm_os_sleep_ms(1);
}
