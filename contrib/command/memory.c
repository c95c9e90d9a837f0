/* memory.c: find out beforehand whether a reserve or headroom can be had. The library only warns
 * when it cannot, and touching more than there is would call up the OOM killer. */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "command.h"
#include "options/parse.h"

enum { MIB = 1 << 20, LOCK_ON_FAULT = 1 /* of mlock2(2) */ };

/* The number after label, at the start of one of a file's lines; or otherwise. */
static uint64_t number_in(const char *path, const char *label, uint64_t otherwise) {
    FILE *file = fopen(path, "re");
    for (char line[256], *end; file && fgets(line, sizeof line, file);) {
        if (strncmp(line, label, strlen(label)) != 0)
            continue;
        uint64_t number = strtoull(line + strlen(label), &end, 10);
        otherwise = end == line + strlen(label) ? otherwise : number;
        break;
    }
    if (file)
        fclose(file);
    return otherwise;
}

/* The lowest of this control group and those above it. See cgroups(7). */
static uint64_t group_limit(void) {
    uint64_t lowest = number_in("/sys/fs/cgroup/memory/memory.limit_in_bytes", "", UINT64_MAX);
    FILE *file = fopen("/proc/self/cgroup", "re");
    for (char line[4096], *end; file && fgets(line, sizeof line, file);) {
        end = strncmp(line, "0::/", 4) == 0 ? strchr(line, '\n') : NULL;
        for (; end; end = strrchr(line, '/')) {
            *end = '\0';
            uint64_t limit = number_in(format("/sys/fs/cgroup%s/memory.max", line + 3), "", lowest);
            lowest = limit < lowest ? limit : lowest;
        }
    }
    if (file)
        fclose(file);
    return lowest;
}

static size_t size_of(const char *variable) {
    size_t bytes = 0;
    tm_parse_size(value_of(variable), &bytes);
    return bytes == SIZE_MAX ? 0 : bytes;
}

void insist_on_memory(void) {
    size_t reserve = size_of("TMMALLOC_RESERVE"), headroom = size_of("TMMALLOC_HEADROOM"), bytes;
    if (__builtin_add_overflow(reserve, headroom, &bytes))
        bytes = SIZE_MAX;
    if (!bytes)
        return;
    if (headroom && headroom < MIB)
        fail(EXIT_OWN_FAILURE, "a headroom of %zu bytes is too small: the least is 1M", headroom);
    size_t limit = size_of("TMMALLOC_LIMIT");
    if (limit && headroom > limit)
        fail(EXIT_OWN_FAILURE, "cannot have headroom of %zu MiB: the option limit is lower",
             headroom / MIB);
    const char *what = format("%s of %zu MiB",
                              !headroom  ? "a reserve"
                              : !reserve ? "headroom"
                                         : "a reserve and headroom",
                              bytes / MIB);
    uint64_t available = number_in("/proc/meminfo", "MemAvailable:", UINT64_MAX / 4096) +
                         number_in("/proc/meminfo", "SwapFree:", 0);
    if (bytes / 1024 > available)
        fail(EXIT_OWN_FAILURE, "cannot have %s: only %zu MiB of memory are available", what,
             (size_t)(available / 1024));
    if (bytes > group_limit())
        fail(EXIT_OWN_FAILURE, "cannot have %s: the control group's limit is %zu MiB", what,
             (size_t)(group_limit() / MIB));
    void *trial = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (trial == MAP_FAILED)
        fail(EXIT_OWN_FAILURE,
             "cannot map %s: raise the limit on address space (ulimit -v, RLIMIT_AS), on data "
             "(ulimit -d) or on committed memory (vm.overcommit_memory), or ask for less",
             what);
    if (reserve && is_on("TMMALLOC_RESERVE_LOCK") &&
        syscall(SYS_mlock2, trial, reserve, LOCK_ON_FAULT) != 0 && errno != ENOSYS)
        fail(EXIT_OWN_FAILURE,
             "cannot lock a reserve of %zu MiB: raise the limit on locked memory (ulimit -l, "
             "RLIMIT_MEMLOCK)",
             reserve / MIB);
    munmap(trial, bytes);
}
