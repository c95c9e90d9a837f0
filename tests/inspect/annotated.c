/* annotated.c: `PROGRAM FAULT` misuses each kind of memory in a child of its own, for a memory
 * checker to catch on the line that names the fault. `PROGRAM` alone uses every kind correctly. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <tmmalloc.h>
#include <tmmalloc/epoch.h>
#include <tmmalloc/heap.h>
#include <tmmalloc/inspect.h>
#include <tmmalloc/object_pool.h>
#include <tmmalloc/pool.h>
#include <tmmalloc/rc.h>
#include <tmmalloc/region.h>
#include <tmmalloc/stats.h>

#include "../drop_in/check.h"

enum kind { SMALL, MID, HUGE, RESIZED, SEPARATE, POOL, OBJECT_POOL, REGION, COUNTED, KINDS };
static const char *const names[KINDS] = {"small", "mid",         "huge",   "resized", "separate",
                                         "pool",  "object_pool", "region", "counted"};
static const size_t sizes[KINDS] = {21, 5001, 33 << 20, 70001, 21, 21, 21, 21, 21};

enum { BLOCKS = 700 };

static struct owners {
    tm_heap *heap;
    tm_pool *pool;
    tm_object_pool *objects;
    tm_region *region;
} owners;

static char *take(enum kind kind) {
    size_t size = sizes[kind];
    return kind == RESIZED       ? tm_realloc(tm_malloc(2 * size), size)
           : kind == SEPARATE    ? tm_heap_alloc(owners.heap, size)
           : kind == POOL        ? tm_pool_alloc(owners.pool, size)
           : kind == OBJECT_POOL ? tm_object_pool_alloc(owners.objects)
           : kind == REGION      ? tm_region_alloc(owners.region, size)
           : kind == COUNTED     ? tm_rc_new_bytes(size)
                                 : tm_malloc(size);
}

static void give(enum kind kind, char *block) {
    if (kind == POOL)
        tm_pool_free(owners.pool, block);
    else if (kind == OBJECT_POOL)
        tm_object_pool_free(owners.objects, block);
    else if (kind == REGION)
        tm_region_reset(owners.region);
    else if (kind == COUNTED)
        tm_rc_release(block);
    else
        tm_free(block);
}

static void misuse(enum kind kind, const char *fault) {
    for (int i = 0; i < (kind == HUGE ? 0 : 100); i++) /* until the class has a slab and a bin */
        CHECK(take(kind));
    char *block = take(kind);
    CHECK(block && take(kind));
    volatile char *bytes = block;
    if (strcmp(fault, "overflow") == 0) {
        bytes[sizes[kind]] = 1; /* FAULT: overflow */
    } else if (strcmp(fault, "uninitialised") == 0) {
        if (bytes[9]) /* FAULT: uninitialised */
            puts("not zero");
    } else {
        give(kind, block);
        bytes[sizes[kind] - 1] = 1; /* FAULT: use_after_free */
    }
}

static bool read_block(void *block, size_t size, bool flag, void *sum) {
    (void)flag;
    *(size_t *)sum += size ? (size_t)((char *)block)[size - 1] % 1 + 1 : 1;
    return true;
}

static void *use_the_process_heap(void *unused) {
    char *blocks[64] = {0};
    for (unsigned step = 0, seed = 1; step < 4000; step++) {
        char **slot = &blocks[rand_r(&seed) % 64];
        size_t size = 1 + (size_t)rand_r(&seed) % ((size_t)16 << rand_r(&seed) % 13);
        CHECK(!*slot || **slot == 'x');
        if (step % 3) {
            tm_free(*slot);
            *slot = step % 3 == 1 ? tm_calloc(1, size) : tm_aligned_alloc(64, size);
            CHECK(*slot && (step % 3 == 2 || (*slot)[size - 1] == 0));
        } else {
            CHECK((*slot = tm_realloc(*slot, size)));
        }
        memset(*slot, 'x', step % 5 ? size : tm_usable_size(*slot));
    }
    for (int i = 0; i < 64; i++)
        CHECK(!blocks[i] || tm_epoch_retire(blocks[i]));
    return unused;
}

static void use_correctly(void) {
    pthread_t other;
    CHECK(pthread_create(&other, NULL, use_the_process_heap, NULL) == 0);
    use_the_process_heap(NULL);
    CHECK(pthread_join(other, NULL) == 0);
    for (enum kind kind = 0; kind < 2 * KINDS; kind++) {
        char *blocks[BLOCKS];
        size_t size = sizes[kind % KINDS], count = size > 10000 ? 2 : BLOCKS, visited = 0;
        for (size_t i = 0; i < count; i++) {
            CHECK((blocks[i] = take(kind % KINDS)));
            memset(blocks[i] + size - 21, 'x', 21);
        }
        CHECK(tm_walk(NULL, read_block, &visited) && visited);
        CHECK(tm_verify(NULL) && tm_verify(owners.heap) && tm_pool_verify(owners.pool));
        for (size_t i = 0; i < count; i++)
            give(kind % KINDS, blocks[i]);
    }
    char *block = tm_pool_alloc(owners.pool, 10), *next = tm_pool_alloc(owners.pool, 10);
    *block = 'x';
    CHECK(next && (block = tm_pool_realloc(owners.pool, block, 500)) && *block == 'x');
    CHECK((block = tm_pool_realloc(owners.pool, block, 900)) && *block == 'x');
    void **cycle = tm_rc_new_refs(1);
    cycle[0] = cycle;
    CHECK(tm_get_type_usage(NULL, 0, 0) == 1 && tm_rc_collect_cycles() == 1);
    tm_epoch_collect(SIZE_MAX);
    tm_region_destroy(owners.region);
    tm_object_pool_destroy(owners.objects);
    tm_heap_destroy(owners.heap);
    tm_trim();
}

int main(int argc, char **argv) {
    static char memory[64 << 10];
    owners =
        (struct owners){tm_heap_create(), tm_pool_create(memory, sizeof memory),
                        tm_object_pool_create(NULL, sizes[OBJECT_POOL], 1, 0), tm_region_create()};
    CHECK(owners.heap && owners.pool && owners.objects && owners.region);
    if (argc == 1)
        use_correctly();
    for (enum kind kind = 0; argc == 2 && kind < KINDS; kind++) {
        fprintf(stderr, "KIND %s\n", names[kind]);
        if (fork() == 0) {
            misuse(kind, argv[1]);
            _exit(0);
        }
        CHECK(wait(NULL) > 0);
    }
    return 0;
}
