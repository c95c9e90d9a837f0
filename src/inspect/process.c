/* process.c: naming the process and its files. */
#include "inspect/process.h"

#include "os/file.h"
#include "os/os.h"
#include "os/text.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { PATH_BYTES = 4096 };

/* Relaxed: they publish nothing. */
static _Atomic size_t start_ms;
static _Atomic uint64_t started;

static atomic_bool is_locked; /* taken with acquire, and given up with release */
static TM_THREAD_LOCAL volatile unsigned times_locked;

/* Under the lock, after the start. */
static struct {
    char *first_directory, *path; /* PATH_BYTES each; NULL if no file is asked for */
    bool has_complained[TM_OPTION_COUNT];
    unsigned logs_open;
    int log;
} files;

void tm_reports_lock(void) {
    if (times_locked++)
        return;
    while (atomic_exchange_explicit(&is_locked, true, memory_order_acquire))
        tm_os_sleep_ms(1);
}

void tm_reports_unlock(void) {
    if (times_locked == 1)
        atomic_store_explicit(&is_locked, false, memory_order_release);
    times_locked--;
}

bool tm_reports_lock_is_mine(void) { return times_locked != 0; }

size_t tm_process_start_ms(void) {
    size_t known = 0, now = (size_t)tm_os_now_ms();
    return atomic_compare_exchange_strong_explicit(&start_ms, &known, now, memory_order_relaxed,
                                                   memory_order_relaxed)
               ? now
               : known;
}

uint64_t tm_process_started(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t known = 0, ms = (uint64_t)now.tv_sec * 1000 + (uint32_t)now.tv_nsec / 1000000;
    return atomic_compare_exchange_strong_explicit(&started, &known, ms, memory_order_relaxed,
                                                   memory_order_relaxed)
               ? ms
               : known;
}

void tm_process_start(void) {
    tm_stderr_keep();
    tm_process_start_ms();
    tm_process_started();
    if (!tm_option(stats_file) && !tm_option(profile) && !tm_option(log_file))
        return;
    char *room = tm_os_map(tm_round_up(2 * PATH_BYTES, tm_os.page_size), tm_os.page_size, 0, false);
    if (!room)
        return;
    files.first_directory = room;
    files.path = room + PATH_BYTES;
    if (!tm_file_directory(files.first_directory, PATH_BYTES - 1))
        *files.first_directory = '\0';
}

bool tm_process_after_fork(void) {
    atomic_store_explicit(&start_ms, (size_t)tm_os_now_ms(), memory_order_relaxed);
    atomic_store_explicit(&started, 0, memory_order_relaxed);
    tm_process_started();
    tm_stderr_drop_spare();
    if (times_locked || !atomic_exchange_explicit(&is_locked, false, memory_order_relaxed))
        return false;
    files.logs_open = 0;
    tm_warn_to(STDERR_FILENO);
    return true;
}

void tm_out_process(struct tm_out *out) {
    tm_out(out, "tmmalloc: ");
    tm_out_name(out, program_invocation_short_name);
    tm_out(out, "[%d]: ", tm_process_id());
}

/* Set files.path. Returns 0, or an errno value. */
static int name_file(enum tm_option option) {
    const char *name = tm_option_text(option);
    char *path = files.path;
    if (!path)
        return ENOMEM;
    size_t length = *name == '/' ? 0 : strlen(files.first_directory);
    memcpy(path, files.first_directory, length);
    if (length)
        path[length++] = '/';
    for (; *name && length < PATH_BYTES - 16; name++) {
        if (strncmp(name, "%p", 2) == 0) {
            length += (size_t)snprintf(path + length, 16, "%d", tm_process_id());
            name++;
        } else {
            path[length++] = *name;
        }
    }
    path[length] = '\0';
    return *name ? ENAMETOOLONG : 0;
}

void tm_process_open(struct tm_out *out, enum tm_option option, bool append) {
    out->length = 0;
    out->error = name_file(option);
    out->fd = out->error ? -1 : tm_file_open_alone(files.path, append);
    if (out->fd < 0 && !out->error)
        out->error = errno;
}

/* strerror() may allocate, to translate. */
static const char *cause_of(int error) {
#if defined __GLIBC__ && __GLIBC_MINOR__ >= 32
    return strerrordesc_np(error);
#else
    return strerror(error);
#endif
}

void tm_process_close(struct tm_out *out, enum tm_option option) {
    int error = tm_out_flush(out);
    if (out->fd >= 0)
        tm_file_close(out->fd);
    if (!error || files.has_complained[option])
        return;
    files.has_complained[option] = true;
    out->fd = tm_stderr_find();
    out->error = 0;
    tm_out(out, "tmmalloc: cannot write ");
    tm_out_name(out, name_file(option) ? tm_option_text(option) : files.path);
    tm_out(out, ": %s\n", cause_of(error));
    tm_out_flush(out);
}

void tm_process_open_log(struct tm_out *out) {
    if (!files.logs_open++) {
        files.log = -1;
        if (tm_option(log_file)) {
            tm_process_open(out, TM_OPTION_log_file, true);
            files.log = out->fd;
            if (files.log < 0)
                tm_process_close(out, TM_OPTION_log_file);
        }
    }
    out->fd = files.log < 0 ? tm_stderr_find() : files.log;
    out->error = 0;
    out->length = 0;
    tm_warn_to(out->fd);
}

void tm_process_close_log(struct tm_out *out) {
    tm_out_flush(out);
    if (--files.logs_open)
        return;
    tm_warn_to(STDERR_FILENO);
    if (files.log >= 0)
        tm_process_close(out, TM_OPTION_log_file);
}
