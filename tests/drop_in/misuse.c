/* misuse.c: `misuse FAULT SIZE WARM-UP` prints a pointer and then misuses it. Compiled with -O0.
 * WARM-UP blocks of the size come first, since a thread's first blocks of a size have no slab. */
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

static size_t size;

static char *shown(char *pointer) {
    dprintf(STDOUT_FILENO, "%p\n", (void *)pointer);
    return pointer;
}

static void *free_block(void *block) {
    free(block);
    return NULL;
}

static void free_in_thread(void *block) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, free_block, block) == 0 && pthread_join(thread, NULL) == 0);
}

static void free_twice(char *block) {
    free_block(shown(block));
    free(block);
}

static void free_twice_with_others_between(char *block) {
    char *others[] = {malloc(size), malloc(size), malloc(size)};
    shown(block);
    free(others[0]);
    free_block(block);
    free(others[1]);
    free(block);
}

static void free_here_then_in_a_thread(char *block) {
    pthread_t thread; /* Has glibc keep a stack ready, so that the next start allocates nothing. */
    CHECK(pthread_create(&thread, NULL, free_block, NULL) == 0 && pthread_join(thread, NULL) == 0);
    free_block(shown(block));
    free_in_thread(block);
}

static void free_in_a_thread_then_here(char *block) {
    free_in_thread(shown(block));
    free(block);
}

static void realloc_after_free(char *block) {
    free_block(shown(block));
    CHECK(realloc(block, size));
}

static void free_off_by_one(char *block) { free(shown(block + 1)); }

static void free_off_by_eight(char *block) { free(shown(block + 8)); }

static void free_the_middle(char *block) { free(shown(block + 48)); }

static void realloc_misaligned(char *block) { CHECK(realloc(shown(block + 4), size)); }

static void usable_size_misaligned(char *block) { malloc_usable_size(shown(block + 4)); }

static void smash_the_tag(char *block) {
    memset(shown(block) - sizeof(size_t), 'A', sizeof(size_t));
    free(block);
}

static void zero_the_tag(char *block) {
    memset(shown(block) - sizeof(size_t), 0, sizeof(size_t));
    free(block);
}

static _Alignas(16) char not_heap[256];

static void free_static_data(char *block) {
    (void)block;
    free(shown(not_heap + 16));
}

static void free_misaligned_static_data(char *block) {
    (void)block;
    free(shown(not_heap + 17));
}

static void free_a_wild_pointer(char *block) {
    (void)block;
    free(shown((char *)0x1230));
}

/* Point a freed block's links at static data, which malloc must then never return. */
static void steer_malloc(char *block) {
    char *target = not_heap + 64;
    free_block(block);
    memcpy(block, &target, sizeof target);
    memcpy(block + sizeof target, &target, sizeof target);
    for (int i = 0; i < 2000; i++) {
        char *next = malloc(size);
        CHECK(next < not_heap || next >= not_heap + sizeof not_heap);
    }
}

#define FAULT(name)                                                                                \
    { #name, name }
static const struct {
    const char *name;
    void (*commit)(char *block);
} faults[] = {
    FAULT(free_twice),
    FAULT(free_twice_with_others_between),
    FAULT(free_here_then_in_a_thread),
    FAULT(free_in_a_thread_then_here),
    FAULT(realloc_after_free),
    FAULT(free_off_by_one),
    FAULT(free_off_by_eight),
    FAULT(free_the_middle),
    FAULT(realloc_misaligned),
    FAULT(usable_size_misaligned),
    FAULT(smash_the_tag),
    FAULT(zero_the_tag),
    FAULT(free_static_data),
    FAULT(free_misaligned_static_data),
    FAULT(free_a_wild_pointer),
    FAULT(steer_malloc),
};

int main(int argc, char **argv) {
    CHECK(argc == 4);
    size = strtoul(argv[2], NULL, 10);
    for (size_t warm_up = strtoul(argv[3], NULL, 10); warm_up > 0; warm_up--)
        CHECK(malloc(size));
    size_t i = 0;
    while (strcmp(argv[1], faults[i].name) != 0)
        CHECK(++i < sizeof faults / sizeof faults[0]);
    faults[i].commit(calloc(1, size));
    return 0;
}
