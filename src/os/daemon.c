/* daemon.c: starting a daemon apart from the program, and telling when only daemons are left. */
#include "os/daemon.h"

#include "os/os.h"
#include "os/proc.h"
#include "os/text.h"

#include <errno.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>

/* Relaxed, both: they guard no data, and a daemon that sees an old value asks again later. The
 * count never exceeds the daemons that run. */
static _Atomic size_t daemons;
/* Until a thread that started a daemon has ended, the program lives and /proc need not be read. */
static atomic_bool starter_has_ended;

static pthread_key_t starter_key;
static bool has_key;

static void on_starter_exit(void *unused) {
    (void)unused;
    atomic_store_explicit(&starter_has_ended, true, memory_order_relaxed);
}

static void make_key(void) { has_key = pthread_key_create(&starter_key, on_starter_exit) == 0; }

static bool parse_number(const char **text, size_t *number) {
    const char *start = *text;
    for (*number = 0; **text >= '0' && **text <= '9' && *number < CPU_SETSIZE; ++*text)
        *number = *number * 10 + (size_t)(**text - '0');
    return *text != start && *number < CPU_SETSIZE;
}

static bool parse_processors(const char *text, cpu_set_t *set) {
    CPU_ZERO(set);
    for (size_t first, last;; text++) {
        text += strspn(text, " ");
        if (!parse_number(&text, &first))
            return false;
        last = first;
        if (*text == '-' && (text++, !parse_number(&text, &last) || last < first))
            return false;
        for (; first <= last; first++)
            CPU_SET(first, set);
        if (*text != ',')
            return !*text;
    }
}

/* From outside: on the processor of a real-time thread, the new one might never get to do it. */
static void set_apart(pthread_t thread, const char *processors) {
    cpu_set_t set;
    bool chosen = *processors && parse_processors(processors, &set) &&
                  !pthread_setaffinity_np(thread, sizeof set, &set);
    if (*processors && !chosen)
        tm_warn("background_cpus: \"%s\" is not a list such as 2,4-7 with a processor that this "
                "process may use",
                processors);
    if (!chosen) {
        memset(&set, 0xFF, sizeof set);
        if (tm_os.processors > 1 && tm_os.processors < CPU_SETSIZE)
            memcpy(&set, tm_os.allowed, sizeof set);
        pthread_setaffinity_np(thread, sizeof set, &set);
    }
    pthread_setschedparam(thread, SCHED_OTHER, &(struct sched_param){0});
    pthread_setname_np(thread, "tmmalloc");
}

int tm_daemon_spawn(void *(*body)(void *), const char *processors) {
    static pthread_once_t key_made = PTHREAD_ONCE_INIT;
    pthread_once(&key_made, make_key);
    if (!has_key || pthread_setspecific(starter_key, &starter_key))
        on_starter_exit(NULL);
    pthread_t thread;
    int saved = errno, error = tm_os_start_thread(&thread, body, NULL);
    if (error)
        return error;
    set_apart(thread, processors);
    pthread_detach(thread);
    atomic_fetch_add_explicit(&daemons, 1, memory_order_relaxed);
    errno = saved;
    return 0;
}

bool tm_daemon_goes_on(void) {
    if (!atomic_load_explicit(&starter_has_ended, memory_order_relaxed))
        return true;
    size_t left = tm_proc_threads_after_main();
    if (!left || left > atomic_load_explicit(&daemons, memory_order_relaxed))
        return true;
    atomic_fetch_sub_explicit(&daemons, 1, memory_order_relaxed);
    return false;
}

void tm_daemon_forget_all(void) {
    atomic_store_explicit(&daemons, 0, memory_order_relaxed);
    atomic_store_explicit(&starter_has_ended, false, memory_order_relaxed);
}
