/* cases.h: the frame of a program of cases. `PROGRAM NAME` runs CASE(NAME) in a process of its own,
 * after making sure that malloc is tmmalloc's. `PROGRAM NAME glibc` makes sure that it is not. */
#ifndef TM_TESTS_CASES_H
#define TM_TESTS_CASES_H

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "check.h"

/* Another libc lacks these, and the preloaded library brings them. */
#ifndef __GLIBC__
__attribute__((weak)) int malloc_trim(size_t pad);
__attribute__((weak)) void *pvalloc(size_t size);
#endif

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#define CASE(name)                                                                                 \
    void case_##name(void);                                                                        \
    void case_##name(void)

/* One size for each way that a block can be served. */
static const size_t sizes[] = {1, 24, 200, 1000, 5000, 60 * KIB, MIB, 40 * MIB};

static inline _Noreturn void skip(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    _exit(77);
}

/* On another libc, the library acts as the latest glibc does. */
static inline bool runs_on_glibc_before(const char *version) {
    const char *(*running)(void) =
        (const char *(*)(void))dlsym(RTLD_DEFAULT, "gnu_get_libc_version");
    return running && strverscmp(running(), version) < 0;
}

static inline bool is_ours(const void *block) {
    bool (*owns)(const void *) = (bool (*)(const void *))dlsym(RTLD_DEFAULT, "tm_owns");
    return owns && owns(block);
}

static inline void *filled(size_t size, int byte) {
    void *block = malloc(size);
    CHECK(block);
    return memset(block, byte, size);
}

static inline bool all_bytes_are(const void *block, size_t size, unsigned char byte) {
    const unsigned char *bytes = block;
    return size == 0 || (bytes[0] == byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

/* A figure from /proc/self/status, such as "VmRSS:", in bytes. Allocates nothing. */
static inline size_t status(const char *field) {
    char text[4096] = "";
    int file = open("/proc/self/status", O_RDONLY);
    CHECK(read(file, text, sizeof text - 1) > 0 && strstr(text, field));
    close(file);
    return strtoul(strstr(text, field) + strlen(field), NULL, 10) * KIB;
}

static inline size_t resident(void) { return status("RssAnon:"); }

static inline size_t page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return (size_t)(usage.ru_minflt + usage.ru_majflt);
}

static inline pthread_t start_thread(void *(*function)(void *), void *argument, size_t stack) {
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK(pthread_attr_init(&attributes) == 0 &&
          pthread_attr_setstacksize(&attributes, stack) == 0);
    CHECK(pthread_create(&thread, &attributes, function, argument) == 0);
    pthread_attr_destroy(&attributes);
    return thread;
}

#define STACK (256 * KIB)

static inline void join(pthread_t thread) { CHECK(pthread_join(thread, NULL) == 0); }

/* Allocate, resize and free blocks of up to 128 KiB, most of them small. */
static inline void churn(unsigned seed, size_t steps) {
    unsigned char *blocks[64] = {0};
    for (size_t step = 0; step < steps; step++) {
        unsigned char slot = (unsigned char)(rand_r(&seed) % (int)COUNT_OF(blocks));
        size_t size = 1 + (size_t)rand_r(&seed) % ((size_t)16 << rand_r(&seed) % 14);
        CHECK(!blocks[slot] || blocks[slot][0] == slot);
        if (step % 4 == 0) {
            blocks[slot] = realloc(blocks[slot], size);
        } else {
            free(blocks[slot]);
            blocks[slot] = malloc(size);
        }
        CHECK(blocks[slot]);
        blocks[slot][0] = blocks[slot][size - 1] = slot;
    }
    for (size_t slot = 0; slot < COUNT_OF(blocks); slot++)
        free(blocks[slot]);
}

/* NOLINTNEXTLINE(misc-definitions-in-headers) */
int main(int argc, char **argv) {
    CHECK(argc >= 2);
    char name[128];
    snprintf(name, sizeof name, "case_%s", argv[1]);
    void (*run)(void) = (void (*)(void))dlsym(RTLD_DEFAULT, name);
    CHECK(run);
    void *probe = malloc(1);
    CHECK(is_ours(probe) == (argc == 2));
    free(probe);
    run();
    return 0;
}

#endif
