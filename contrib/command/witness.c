/* witness.c: the process that says why there is no report. It is no relative of the program's, so
 * the program's id, children and signals stay its own; but nor does it learn the exit status. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "command.h"
#include "inspect/witness.h"

enum { POLL_MS = 100 }; /* before Linux 5.3, which can wait for any process */

struct watched {
    const char *program;
    pid_t id;
    int handle, memory;
    struct tm_witness *shared;
};

static bool is_alive(pid_t id) { return kill(id, 0) == 0 || errno == EPERM; }

/* Others wait for the end of the pipes that the program has, and it may close them early. */
static void close_other_files(const struct watched *watched) {
    DIR *folder = opendir("/proc/self/fd");
    for (const struct dirent *entry; folder && (entry = readdir(folder));) {
        int fd = (int)strtol(entry->d_name, NULL, 10);
        if (*entry->d_name != '.' && fd != STDERR_FILENO && fd != watched->handle &&
            fd != watched->memory && fd != dirfd(folder))
            close(fd);
    }
    if (folder)
        closedir(folder);
}

static _Noreturn void watch(const struct watched *watched) {
    setsid(); /* out of reach of Ctrl-C */
    prctl(PR_SET_NAME, "tmmalloc-run");
    close_other_files(watched);
    struct pollfd ending = {.fd = watched->handle, .events = POLLIN};
    while (poll(&ending, 1, ending.fd < 0 ? POLL_MS : -1) <= 0 && is_alive(watched->id))
        continue;
    pid_t running = watched->shared->running;
    const char *name = value_of("TMMALLOC_PROGRAM");
    if (watched->shared->reported || (running && running != watched->id && is_alive(running)))
        _exit(EXIT_SUCCESS);
    if (running)
        tm_warn("no report from %s[%d]: it ended by _exit(), by a crash or by a signal such as "
                "SIGKILL, or it became a program that cannot be preloaded%s",
                *name ? name : watched->program, running,
                *name ? ""
                      : ". If it only starts the program that you mean, name that with --program");
    else if (*name)
        tm_warn("no program called %s had run on tmmalloc when %s ended", name, watched->program);
    else
        tm_warn("no report from %s[%d]: tmmalloc did not start in it", watched->program,
                watched->id);
    _exit(EXIT_SUCCESS);
}

/* Then an orphan would come back as the program's child. */
static bool adopts_orphans(void) {
    int adopts = 0;
    prctl(PR_GET_CHILD_SUBREAPER, &adopts);
    return adopts || getpid() == 1;
}

static struct tm_witness *shared;

const char *start_witness(const char *program) {
    struct watched watched = {program, getpid(), -1, -1, NULL};
    if (adopts_orphans() || fcntl(STDERR_FILENO, F_GETFD) < 0)
        return "";
    watched.memory = memfd_create(TM_WITNESS_NAME, MFD_CLOEXEC);
    if (ftruncate(watched.memory, sizeof *shared) != 0)
        return "";
    watched.shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, watched.memory, 0);
    if (watched.shared == MAP_FAILED)
        return "";
    shared = watched.shared;
#ifdef SYS_pidfd_open
    watched.handle = (int)syscall(SYS_pidfd_open, watched.id, 0);
#endif
    pid_t between = fork();
    if (between == 0) {
        pid_t witness = fork();
        if (witness == 0)
            watch(&watched);
        shared->id = witness;
        _exit(EXIT_SUCCESS);
    }
    if (between > 0)
        waitpid(between, NULL, 0);
    return shared->id > 0 ? format("/proc/%d/fd/%d", shared->id, watched.memory) : "";
}

void dismiss_witness(void) {
    if (shared)
        shared->reported = getpid();
}
