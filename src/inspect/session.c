/* session.c: starts what the options ask for, and writes the files and reports: at intervals from a
 * thread of its own, and at exit. With all of them off it calls nothing in libc. */
#include "inspect/session.h"

#include "heap/hooks.h"
#include "heap/start.h"
#include "inspect/check.h"
#include "inspect/figures.h"
#include "inspect/leaks.h"
#include "inspect/profile.h"
#include "options/options.h"
#include "os/daemon.h"
#include "os/file.h"
#include "os/proc.h"
#include "os/text.h"
#include "tmmalloc/inspect.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* As atexit(), but tied to no library. So a handler from a library's constructor runs after every
 * destructor of the process. */
int __cxa_atexit(void (*handler)(void *), void *argument, void *library); /* NOLINT */

enum { PATH_BYTES = 4096, LONGEST_SLEEP_MS = 1000 };

static _Atomic size_t start_ms; /* relaxed: it publishes nothing */

/* Held while a file is written, and for good from the exit on. It covers what follows. */
static pthread_mutex_t writing = PTHREAD_MUTEX_INITIALIZER;
static struct files {
    char first_directory[PATH_BYTES], path[PATH_BYTES];
    bool has_complained[TM_OPTION_COUNT];
} * files; /* mapped at the start if a file is asked for; NULL otherwise */

size_t tm_session_start_ms(void) {
    size_t known = 0, now = (size_t)tm_os_now_ms();
    return atomic_compare_exchange_strong_explicit(&start_ms, &known, now, memory_order_relaxed,
                                                   memory_order_relaxed)
               ? now
               : known;
}

void tm_out_process(struct tm_out *out) {
    tm_out(out, "tmmalloc: ");
    tm_out_name(out, program_invocation_short_name);
    tm_out(out, "[%d]: ", tm_process_id());
}

/* Set path to an option's file, with the process id for each %p. False if it does not fit. */
static bool name_file(enum tm_option option) {
    const char *name = tm_option_text(option);
    char *path = files->path;
    size_t length = *name == '/' ? 0 : strlen(files->first_directory);
    memcpy(path, files->first_directory, length);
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
    return !*name;
}

static TM_COLD int append_stats(const char *file) {
    struct tm_out out = {.fd = tm_file_open_alone(file, true)};
    if (out.fd < 0)
        return errno;
    tm_figures_write(&tm_process_heap, &out, TM_STATS_JSON);
    tm_out_flush(&out);
    tm_file_close(out.fd);
    return out.error;
}

static TM_NOINLINE void complain(int error) {
    struct tm_out out = {.fd = tm_stderr_find()};
    tm_out(&out, "tmmalloc: cannot write ");
    tm_out_name(&out, files->path);
    tm_out(&out, ": %s\n", strerror(error));
    tm_out_flush(&out);
}

static void write_file(enum tm_option option, int (*save)(const char *file)) {
    if (!files || !*tm_option_text(option) ||
        (option == TM_OPTION_profile && !tm_current_watcher()))
        return;
    int error = name_file(option) ? save(files->path) : ENAMETOOLONG;
    if (error && !files->has_complained[option])
        complain(error);
    files->has_complained[option] |= error != 0;
}

/* In milliseconds, or TM_NEVER. */
static size_t stats_period(void) {
    return tm_option(stats_file) && tm_option(stats_interval) ? tm_option(stats_interval)
                                                              : TM_NEVER;
}

static size_t profile_period(void) {
    return tm_option(profile) && tm_option(profile_interval) ? tm_option(profile_interval)
                                                             : TM_NEVER;
}

static TM_COLD void *write_at_intervals(void *unused) {
    size_t to_stats = stats_period() == TM_NEVER ? TM_NEVER : 0, to_profile = profile_period();
    tm_watcher_pause(true);
    while (tm_daemon_goes_on()) {
        size_t pause = tm_min(tm_min(to_stats, to_profile), LONGEST_SLEEP_MS);
        tm_os_sleep_ms(pause);
        pthread_mutex_lock(&writing);
        if (to_stats != TM_NEVER && !(to_stats -= pause)) {
            write_file(TM_OPTION_stats_file, append_stats);
            to_stats = stats_period();
        }
        if (to_profile != TM_NEVER && !(to_profile -= pause)) {
            write_file(TM_OPTION_profile, tm_profile_save);
            to_profile = profile_period();
        }
        pthread_mutex_unlock(&writing);
    }
    return unused;
}

static void start_intervals(void) {
    int error = tm_min(stats_period(), profile_period()) == TM_NEVER
                    ? 0
                    : tm_daemon_spawn(write_at_intervals);
    if (error)
        tm_warn(
            "cannot start the thread that writes at intervals (errno %d): raise ulimit -u or -v",
            error);
}

/* A walk reads the start of each block, where a coroutine's stack may have a guard page. */
static void lift_guard(const struct tm_mapping *mapping, void *unused) {
    (void)unused;
    if (!mapping->readable && tm_map_owns((void *)mapping->start))
        tm_proc_allow_reading(mapping);
}

static TM_NOINLINE void finish(void) {
    /* Before any call: the caller's frame is the last that holds the program's data. */
    uintptr_t stack_top = (uintptr_t)__builtin_frame_address(0);
    tm_watcher_pause(true);
    pthread_mutex_lock(&writing);
    bool watched = tm_current_watcher() != NULL;
    tm_warn_to(tm_stderr_find());
    write_file(TM_OPTION_stats_file, append_stats);
    write_file(TM_OPTION_profile, tm_profile_save);
    struct tm_out out = {.fd = tm_stderr_find()};
    if (tm_option(stats))
        tm_figures_write(&tm_process_heap, &out, TM_STATS_SUMMARY);
    if (watched && tm_option(top))
        tm_profile_print_top(&out, tm_option(top));
    tm_out_flush(&out);
    if (watched && (tm_watching.check || tm_watching.leaks))
        tm_proc_each_mapping(lift_guard, NULL);
    if (watched && tm_watching.check)
        tm_check_all();
    bool leaked = watched && tm_watching.leaks && tm_leaks_report(&out, stack_top);
    tm_out_flush(&out);
    if (leaked && tm_option(leak_status)) {
        fflush(NULL);
        _exit((int)tm_min(tm_option(leak_status), UINT8_MAX));
    }
}

static TM_COLD void on_process_exit(void *unused) {
    __builtin_unwind_init(); /* puts the registers that calls preserve on the stack */
    finish();
    __asm__ volatile("" : : "r"(unused)); /* no tail call, which would take them off again */
}

static TM_COLD void on_fork_in_child(void) {
    atomic_store_explicit(&start_ms, (size_t)tm_os_now_ms(), memory_order_relaxed);
    writing = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    tm_stderr_drop_spare();
    start_intervals();
}

/* A relative name stays in the first directory, wherever the program goes. */
static void prepare_files(void) {
    files = tm_os_map(tm_round_up(sizeof *files, tm_os.page_size), tm_os.page_size, 0, false);
    if (!files)
        tm_warn("no memory to write files: raise the limit on address space (ulimit -v)");
    else if (!tm_file_directory(files->first_directory, PATH_BYTES - 1))
        *files->first_directory = '\0';
}

static TM_COLD void start(void) {
    tm_stderr_keep();
    tm_session_start_ms();
    if (tm_option(stats_file) || tm_option(profile))
        prepare_files();
    if (tm_option(leaks) || tm_option(leak_status))
        tm_leaks_start();
    tm_hook_add(TM_EVENT_FORK_CHILD, on_fork_in_child);
    __cxa_atexit(on_process_exit, NULL, NULL);
    start_intervals();
}

static void start_if_asked(void) {
    static pthread_once_t started = PTHREAD_ONCE_INIT;
    bool watch = tm_option(profile) || tm_option(top) || tm_option(leaks) ||
                 tm_option(leak_status) || tm_option(check);
    if (!watch && !tm_option(stats) && !tm_option(stats_file))
        return;
    int saved = errno;
    pthread_once(&started, start);
    if (watch)
        tm_watcher_start();
    errno = saved;
}

__attribute__((constructor(110))) static void on_load(void) {
    if (!tm_start_if_bound())
        return;
    tm_hook_add(TM_EVENT_OPTION_SET, start_if_asked);
    start_if_asked();
}

int tm_profile_start(void) {
    tm_start();
    if (tm_watcher_start())
        return 0;
    errno = ENOMEM;
    return -1;
}

int tm_profile_write(const char *file) {
    int error = tm_current_watcher() && file ? tm_profile_save(file) : EINVAL;
    if (error)
        errno = error;
    return error ? -1 : 0;
}
