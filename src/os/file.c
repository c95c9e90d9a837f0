/* file.c: the system calls behind file.h. Those that libc makes cancellation points are raw. */
#define _FILE_OFFSET_BITS 64 /* NOLINT: or a 32-bit fstat() fails on a large file or inode */
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef TEMP_FAILURE_RETRY /* musl has none */
#define TEMP_FAILURE_RETRY(call)                                                                   \
    ({                                                                                             \
        long outcome;                                                                              \
        while ((outcome = (call)) == -1 && errno == EINTR)                                         \
            continue;                                                                              \
        outcome;                                                                                   \
    })
#endif

int tm_file_open(const char *path, int flags) {
    flags |= O_CLOEXEC | O_NOCTTY | O_LARGEFILE;
    return (int)TEMP_FAILURE_RETRY(syscall(SYS_openat, AT_FDCWD, path, flags, 0666));
}

void tm_file_close(int fd) {
    flock(fd, LOCK_UN); /* a child that was forked meanwhile shares the lock */
    syscall(SYS_close, fd);
}

ssize_t tm_file_read(int fd, void *buffer, size_t bytes) {
    return TEMP_FAILURE_RETRY(syscall(SYS_read, fd, buffer, bytes));
}

bool tm_file_write(int fd, const void *buffer, size_t bytes) {
    for (size_t done = 0; done < bytes;) {
        long written =
            TEMP_FAILURE_RETRY(syscall(SYS_write, fd, (const char *)buffer + done, bytes - done));
        if (written < 0)
            return false;
        done += (size_t)written;
    }
    return true;
}

bool tm_file_each_line(const char *path, void (*visit)(char *line, void *context), void *context) {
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
    int saved = errno;
    tm_file_close(fd);
    line[length] = '\0';
    if (length)
        visit(line, context);
    errno = saved;
    return got == 0;
}

int tm_file_open_alone(const char *path, bool append) {
    int fd = tm_file_open(path, O_WRONLY | O_CREAT | O_APPEND);
    if (fd < 0)
        return -1;
    /* Both fail on some pipes and devices, which need neither. */
    TEMP_FAILURE_RETRY(flock(fd, LOCK_EX));
    if (!append)
        (void)!ftruncate(fd, 0);
    return fd;
}

uint64_t tm_file_stamp(const char *path) {
    struct stat file;
    if (stat(path, &file) != 0)
        return 0;
    const uint64_t facts[] = {file.st_ino, (uint64_t)file.st_size, (uint64_t)file.st_mtim.tv_sec,
                              (uint64_t)file.st_mtim.tv_nsec};
    uint64_t stamp = 0;
    for (size_t i = 0; i < sizeof facts / sizeof *facts; i++)
        stamp = (stamp + facts[i]) * 0x9E3779B97F4A7C15U;
    return stamp;
}

bool tm_file_directory(char *buffer, size_t bytes) { return getcwd(buffer, bytes) != NULL; }

int tm_process_id(void) { return getpid(); }

/* Written once by tm_stderr_keep(), and in a new child. */
static struct {
    bool known;
    int spare;
    dev_t device;
    ino_t inode;
} kept;

static bool is_kept(int fd) {
    struct stat now;
    return kept.known && fstat(fd, &now) == 0 && now.st_dev == kept.device &&
           now.st_ino == kept.inode;
}

void tm_stderr_keep(void) {
    struct stat now;
    struct rlimit files;
    if (fstat(STDERR_FILENO, &now) != 0 || getrlimit(RLIMIT_NOFILE, &files) != 0)
        return;
    kept.known = true;
    kept.device = now.st_dev;
    kept.inode = now.st_ino;
    /* High up, so that the program's own descriptors get the numbers that they always do. */
    int lowest = files.rlim_cur < 1024 ? (int)files.rlim_cur * 3 / 4 : 768;
    kept.spare = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, lowest);
}

void tm_stderr_drop_spare(void) {
    if (is_kept(kept.spare))
        syscall(SYS_close, kept.spare);
    kept.spare = -1;
}

int tm_stderr_find(void) {
    return is_kept(STDERR_FILENO) ? STDERR_FILENO : is_kept(kept.spare) ? kept.spare : -1;
}
