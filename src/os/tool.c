/* tool.c: exec makes any child signal its parent at its end. So the tool is a grandchild, and the
 * child between, which never execs, ends without a signal. Both borrow this process's memory while
 * the caller stands still, as in posix_spawn(). */
#include "os/tool.h"

#include "os/file.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __GLIBC__ /* ThreadSanitizer takes clone() for a fork, and knows no other name for it */
int __clone(int (*body)(void *), void *stack, int flags, void *argument, ...);
#define clone __clone
#endif

enum { STACK_BYTES = 64 << 10, PATIENCE_SECONDS = 60 };

struct job {
    const char *const *argv;
    const char *input;
    size_t input_bytes;
    char *stacks;
    int in, out;
    bool started;
};

__attribute__((no_sanitize("thread"))) static int become_tool(void *context) {
    struct job *job = context;
    /* First out of the way: if the program has closed its standard files, ours are among them. */
    int in = fcntl(job->in, F_DUPFD, 3), out = fcntl(job->out, F_DUPFD, 3);
    dup2(in, STDIN_FILENO);
    dup2(out, STDOUT_FILENO);
    dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
    sigset_t timeout;
    sigemptyset(&timeout);
    sigaddset(&timeout, SIGALRM);
    signal(SIGALRM, SIG_DFL);
    sigprocmask(SIG_UNBLOCK, &timeout, NULL);
    alarm(PATIENCE_SECONDS);

    const char *folders = getauxval(AT_SECURE) ? NULL : getenv("PATH");
    job->started = true;
    for (folders = folders ? folders : "/usr/bin:/bin"; *folders; folders += *folders == ':') {
        char path[1024];
        int length = (int)strcspn(folders, ":");
        snprintf(path, sizeof path, "%.*s/%s", length, folders, job->argv[0]);
        if (*folders == '/') /* the program may have gone to a folder that others can write to */
            syscall(SYS_execve, path, job->argv, (const char *[]){NULL});
        folders += length;
    }
    job->started = false;
    return 1;
}

__attribute__((no_sanitize("thread"))) static int await_tool(void *context) {
    struct job *job = context;
    if (!tm_file_write(job->in, job->input, job->input_bytes) || lseek(job->in, 0, SEEK_SET))
        return 1;
    int tool = clone(become_tool, job->stacks + STACK_BYTES, CLONE_VM | CLONE_VFORK | SIGCHLD, job);
    return tool < 0 || syscall(SYS_wait4, tool, NULL, 0, NULL) < 0;
}

/* Directly, so that the statistics do not count it as the heap's. */
static char *map(size_t bytes, int fd) {
    char *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0);
    return start == MAP_FAILED ? NULL : start;
}

bool tm_tool_run(const char *const *argv, const char *input, size_t input_bytes,
                 struct tm_tool_output *output) {
    struct job job = {.argv = argv,
                      .input = input,
                      .input_bytes = input_bytes,
                      .stacks = map(2 * STACK_BYTES, -1),
                      .in = memfd_create("tmmalloc", MFD_CLOEXEC),
                      .out = memfd_create("tmmalloc", MFD_CLOEXEC)};
    if (job.stacks && job.in >= 0 && job.out >= 0) {
        sigset_t all, before;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
        int child = clone(await_tool, job.stacks + 2 * STACK_BYTES, CLONE_VM | CLONE_VFORK, &job);
        if (child > 0)
            syscall(SYS_wait4, child, NULL, __WALL, NULL);
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    }
    off_t bytes = job.started ? lseek(job.out, 0, SEEK_END) : 0;
    *output = (struct tm_tool_output){.text = bytes > 0 ? map((size_t)bytes, job.out) : NULL};
    output->bytes = output->text ? (size_t)bytes : 0;
    tm_file_close(job.in);
    tm_file_close(job.out);
    if (job.stacks)
        munmap(job.stacks, 2 * STACK_BYTES);
    return job.started;
}

char *tm_tool_line(struct tm_tool_output *output) {
    if (output->read == output->bytes)
        return NULL;
    char *line = output->text + output->read;
    char *end = memchr(line, '\n', output->bytes - output->read);
    if (!end)
        return NULL;
    *end = '\0';
    output->read = (size_t)(end + 1 - output->text);
    return line;
}

void tm_tool_free(struct tm_tool_output *output) {
    if (output->text)
        munmap(output->text, output->bytes);
}
