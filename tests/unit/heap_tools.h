/* heap_tools.h: what the tests of the process heap have in common. */
#ifndef TM_TESTS_HEAP_TOOLS_H
#define TM_TESTS_HEAP_TOOLS_H

#include "isolated.h"

#include "../models/churn.h"
#include "heap/arena/arena.h"
#include "heap/self.h"
#include "pool/annotate.h"
#include "tmmalloc.h"
#include "tmmalloc/inspect.h"
#include "tmmalloc/stats.h"

#include <errno.h>
#include <semaphore.h>

#define KIB TM_KIB
#define MIB TM_MIB

static inline void set_option(const char *name, const char *value) {
    assert_int_equal(tm_option_set(name, value), 0);
}

static inline size_t committed(void) { return tm_read(&tm_process_heap.account.committed); }
static inline size_t mapped(void) { return tm_read(&tm_process_heap.account.mapped); }

static inline tm_stats stats_of(struct tm_heap *heap) {
    tm_stats stats;
    tm_get_stats(heap, &stats, sizeof stats);
    return stats;
}

/* Pages of a range, which is mapped, that the kernel has in memory. */
static inline size_t resident_pages(const void *start, size_t bytes) {
    size_t count = 0;
    for (char *at = tm_align_down(start, tm_os.page_size); at < (char *)start + bytes;
         at += tm_os.page_size) {
        unsigned char state = 0;
        count += mincore(at, 1, &state) == 0 && state & 1;
    }
    return count;
}

/* A figure of /proc/self/status, such as "RssAnon", in bytes. */
static inline size_t process_bytes(const char *name) {
    FILE *status = fopen("/proc/self/status", "r");
    char line[256];
    size_t kib = 0, length = strlen(name);
    while (fgets(line, sizeof line, status))
        if (strncmp(line, name, length) == 0 && line[length] == ':')
            kib = strtoul(line + length + 1, NULL, 10);
    fclose(status);
    return kib * KIB;
}

/* Blocks of one size, in the order of their allocation. The table is libc's. */
struct crowd {
    size_t size, count;
    void **blocks;
};

/* Allocate count blocks, or as many as can be had, and write to each. */
static inline struct crowd gather(size_t size, size_t count) {
    struct crowd crowd = {size, 0, calloc(count, sizeof(void *))};
    for (void *block; crowd.count < count && (block = tm_malloc(size));)
        crowd.blocks[crowd.count++] = memset(block, 'x', size);
    return crowd;
}

/* Free all but every stride-th block. */
static inline void thin_out(struct crowd crowd, size_t stride) {
    for (size_t i = 0; i < crowd.count; i++) {
        if (i % stride) {
            tm_free(crowd.blocks[i]);
            crowd.blocks[i] = NULL;
        }
    }
}

static inline void dismiss(struct crowd crowd) {
    for (size_t i = 0; i < crowd.count; i++)
        tm_free(crowd.blocks[i]);
    free((void *)crowd.blocks);
}

static inline void ordinary_calls(size_t pairs) {
    while (pairs--)
        tm_free(tm_malloc(40));
}

/* How many arenas somebody is inside. */
static inline unsigned busy_arenas(void) {
    unsigned busy = 0;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        busy += arena && atomic_load_explicit(&arena->lock, memory_order_relaxed);
    }
    return busy;
}

static inline void wait_for(sem_t *semaphore) {
    while (sem_wait(semaphore))
        continue;
}

#endif
