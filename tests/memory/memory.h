/* memory.h: what the cases on a whole process's memory have in common. */
#ifndef TM_TESTS_MEMORY_H
#define TM_TESTS_MEMORY_H

#include "../drop_in/cases.h"

#include <sys/mman.h>
#include <sys/wait.h>

#define PAGE ((size_t)getpagesize())

/* Run body in a child, which has a fresh heap and a fresh peak. */
static inline void in_child(void (*body)(size_t), size_t argument) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        body(argument);
        _exit(0);
    }
    int ending = 0;
    CHECK(waitpid(child, &ending, 0) == child);
    if (WIFEXITED(ending) && WEXITSTATUS(ending) == 77)
        _exit(77);
    if (ending) {
        fprintf(stderr, "with %zu, the wait status was %#x\n", argument, (unsigned)ending);
        _exit(1);
    }
}

#define FOR_EACH_SIZE(body, ...)                                                                   \
    do {                                                                                           \
        const size_t each[] = {__VA_ARGS__};                                                       \
        for (size_t i = 0; i < COUNT_OF(each); i++)                                                \
            in_child(body, each[i]);                                                               \
    } while (0)

/* Written blocks that come to about total bytes, linked through their first words, oldest first. */
static inline void *take_list(size_t size, size_t total) {
    void *first = NULL, **last = &first;
    for (size_t taken = 0; taken < total; taken += size) {
        last = *last = filled(size, 1);
        *last = NULL;
    }
    return first;
}

static inline void free_list(void *list) {
    for (void *next; list; list = next) {
        next = *(void **)list;
        free(list);
    }
}

/* Whether any mapping under a range has one of these two-letter VmFlags. Allocates nothing. */
static inline bool has_flag(const void *start, size_t bytes, const char *flags) {
    const size_t room = 8 * MIB;
    char *text = mmap(NULL, room, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    int file = open("/proc/self/smaps", O_RDONLY);
    CHECK(text != MAP_FAILED && file >= 0);
    size_t length = 0;
    for (ssize_t got; (got = read(file, text + length, room - 1 - length)) > 0;)
        length += (size_t)got;
    close(file);
    bool found = false, inside = false, seen = false;
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));) {
        char *end;
        uintptr_t from = strtoul(line, &end, 16);
        if (*end == '-')
            inside =
                from < (uintptr_t)start + bytes && strtoul(end + 1, NULL, 16) > (uintptr_t)start;
        if (!inside || strncmp(line, "VmFlags:", 8) != 0)
            continue;
        seen = true;
        for (size_t at = 8; at + 2 < strlen(line); at += 3)
            found |= memmem(flags, strlen(flags), line + at + 1, 2) != NULL;
    }
    munmap(text, room);
    CHECK(seen);
    return found;
}

#endif
