/* watch.c: threads that allocate where they should not. Each call of callback() takes 48 bytes. */
#include "../drop_in/cases.h"

#include <sched.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <tmmalloc/inspect.h>
#include <tmmalloc/stats.h>

static pthread_barrier_t meeting;

static void callback(int times) {
    while (times--)
        free(filled(48, 1));
}

/* Enough for a thread to be back on the inline paths. */
static void work(void) {
    for (int i = 0; i < 10000; i++)
        free(filled(1000, 1));
}

static void run_named(void *(*body)(void *)) {
    pthread_barrier_init(&meeting, NULL, 2);
    pthread_t thread = start_thread(body, NULL, STACK);
    work();
    join(thread);
}

static void *use_every_function(void *unused) {
    pthread_setname_np(pthread_self(), "audio");
    callback(3);
    free(realloc(calloc(10, 10), 8 * MIB));
    free(aligned_alloc(64, 128));
    free(NULL);
    pthread_setname_np(pthread_self(), "done");
    return unused;
}

CASE(every_function) { run_named(use_every_function); }

static void *take_name_late(void *unused) {
    work();
    prctl(PR_SET_NAME, "audio-with-a-long-name");
    callback(3);
    prctl(PR_SET_NAME, "done");
    work();
    return unused;
}

CASE(named_late) { run_named(take_name_late); }

CASE(mid_size_blocks) {
    for (int i = 0; i < 10000; i++)
        free(filled(5000, 1));
}

static void *await_change(void *unused) {
    work();
    pthread_barrier_wait(&meeting);
    pthread_barrier_wait(&meeting);
    callback(3);
    pthread_barrier_wait(&meeting);
    pause();
    return unused;
}

static void change_another(int (*change)(pthread_t thread)) {
    pthread_barrier_init(&meeting, NULL, 2);
    pthread_t thread = start_thread(await_change, NULL, STACK);
    pthread_barrier_wait(&meeting);
    if (change(thread))
        _exit(77);
    pthread_barrier_wait(&meeting);
    pthread_barrier_wait(&meeting);
}

static int name_it(pthread_t thread) { return pthread_setname_np(thread, "audio"); }

static int schedule_it(pthread_t thread) {
    return pthread_setschedparam(thread, SCHED_FIFO, &(struct sched_param){.sched_priority = 1});
}

CASE(named_by_another) { change_another(name_it); }

CASE(scheduled_by_another) { change_another(schedule_it); }

/* Whether the statistics show a watched call. */
static bool is_found(void) {
    char text[1 << 14] = "";
    int file = memfd_create("stats", 0);
    CHECK(tm_write_stats(NULL, file, TM_STATS_JSON) == 0 &&
          pread(file, text, sizeof text - 1, 0) > 0);
    close(file);
    const char *calls = strstr(text, "\"calls\":");
    return calls && calls[strlen("\"calls\":")] != 'n' && calls[strlen("\"calls\":")] != '0';
}

CASE(named_without_libc) {
    work();
    syscall(SYS_prctl, PR_SET_NAME, "audio");
    for (; !is_found(); usleep(1000))
        callback(1);
}

static void *change_name_often(void *unused) {
    for (int i = 0; i < 500; i++) {
        pthread_setname_np(pthread_self(), "audio");
        callback(1);
        pthread_setname_np(pthread_self(), "idle");
        callback(100);
    }
    return unused;
}

CASE(named_often) {
    pthread_t threads[12];
    for (size_t i = 0; i < 12; i++)
        threads[i] = start_thread(change_name_often, NULL, STACK);
    for (size_t i = 0; i < 12; i++)
        join(threads[i]);
}

static void *stay_clean(void *unused) {
    pthread_setname_np(pthread_self(), "audio");
    return unused;
}

CASE(clean) { run_named(stay_clean); }

CASE(sections) {
    work();
    tm_watch_end();
    tm_watch_begin();
    tm_watch_begin();
    callback(1);
    tm_watch_end();
    callback(2);
    tm_watch_end();
    work();
}

CASE(after_a_pause) {
    usleep(50000);
    case_sections();
}

CASE(with_a_child) {
    run_named(stay_clean);
    if (fork() == 0)
        return;
    int status;
    CHECK(wait(&status) > 0 && status == 0);
}
