/* threads.c: /proc/self/task, and a signal. Nothing here allocates or takes a lock of libc's. */
#include "os/threads.h"

#include "os/file.h"
#include "os/os.h"
#include "os/proc.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int tm_thread_id(void) { return (int)syscall(SYS_gettid); }

/* The kernel's name for a thread's clock is its id, inverted, above three bits for the kind. */
int tm_thread_id_of(pthread_t thread) {
    clockid_t clock;
    return pthread_getcpuclockid(thread, &clock) == 0 ? ~clock >> 3 : -1;
}

void tm_threads_each(void (*visit)(int id, void *context), void *context) {
    struct entry { /* linux_dirent64 of getdents(2) */
        uint64_t inode, offset;
        unsigned short length;
        unsigned char type;
        char name[];
    };
    uint64_t entries[64];
    int fd = tm_file_open("/proc/self/task", O_RDONLY | O_DIRECTORY);
    for (long got; (got = syscall(SYS_getdents64, fd, entries, sizeof entries)) > 0;)
        for (char *at = (char *)entries; at < (char *)entries + got;
             at += ((struct entry *)at)->length)
            if (*((struct entry *)at)->name != '.')
                visit((int)strtol(((struct entry *)at)->name, NULL, 10), context);
    tm_file_close(fd);
}

static bool read_name(int id, char name[TM_THREAD_NAME_BYTES]) {
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/comm", id);
    int fd = tm_file_open(path, O_RDONLY);
    ssize_t length = tm_file_read(fd, name, TM_THREAD_NAME_BYTES);
    tm_file_close(fd);
    if (length > 0)
        name[length - 1] = '\0';
    return length > 0;
}

bool tm_thread_name(int id, char name[TM_THREAD_NAME_BYTES]) {
    memset(name, 0, TM_THREAD_NAME_BYTES);
    return id ? read_name(id, name) : prctl(PR_GET_NAME, name) == 0;
}

bool tm_thread_is_real_time(int id) {
    enum { DEADLINE = 6, RESET_ON_FORK = 0x40000000 }; /* of sched(7) */
    long policy = syscall(SYS_sched_getscheduler, id) & ~(long)RESET_ON_FORK;
    return policy == SCHED_FIFO || policy == SCHED_RR || policy == DEADLINE;
}

/* Sequentially consistent throughout. round is odd while threads are to be held, and publishes the
 * fields before it; answered publishes what the threads have put in tops. */
static struct {
    uintptr_t *tops;
    size_t most;
    struct sigaction before;
    _Atomic size_t round, arrived, answered, inside;
} hold;

enum { ANSWER_MS = 2000 };

static void stand_still(int signal_number, siginfo_t *info, void *context) {
    (void)signal_number, (void)context;
    int saved = errno;
    hold.inside++;
    size_t round = hold.round;
    if (round % 2 && info->si_code == SI_TKILL) {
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

static void signal_thread(int id, void *count) {
    char path[64];
    bool deaf = false;
    snprintf(path, sizeof path, "/proc/self/task/%d/status", id);
    *(size_t *)count += id != tm_thread_id() && tm_file_each_line(path, note_if_deaf, &deaf) &&
                        !deaf && syscall(SYS_tgkill, getpid(), id, SIGURG) == 0;
}

size_t tm_threads_suspend(uintptr_t *tops, size_t most) {
    /* With SA_NODEFER a thread on its way out of the last round does not look deaf. */
    struct sigaction action = {.sa_sigaction = stand_still,
                               .sa_flags = SA_SIGINFO | SA_RESTART | SA_NODEFER};
    sigfillset(&action.sa_mask);
    sigdelset(&action.sa_mask, SIGURG);
    sigaction(SIGURG, &action, &hold.before);
    hold.tops = tops;
    hold.most = most;
    hold.arrived = hold.answered = 0;
    hold.round++;
    size_t asked = 0;
    tm_threads_each(signal_thread, &asked);
    for (unsigned ms = 0; hold.answered < asked && ms < ANSWER_MS; ms++)
        tm_os_sleep_ms(1);
    return tm_min(hold.answered, most);
}

void tm_threads_resume(void) {
    hold.round++;
    for (unsigned ms = 0; hold.inside && ms < ANSWER_MS; ms++)
        tm_os_sleep_ms(1);
    sigaction(SIGURG, &hold.before, NULL);
}
