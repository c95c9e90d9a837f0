/* micro.c: the cost of single operations. One operation is an allocation and its release.
 * Names that begin with tm_ use tmmalloc's own interfaces; the rest use whichever malloc is loaded.
 */
#include "../workloads/common.h"
#include "shim.h"

#include <sched.h>
#include <stdatomic.h>
#include <tmmalloc/pool.h>
#include <tmmalloc/rc.h>

/* Checks a block and writes to it, as any caller would. */
static inline void *used(void *block) {
    *(volatile char *)must(block) = 1;
    return block;
}

static void malloc_free(struct bench_state *state, size_t size) {
    for (size_t n = bench_start(state); n > 0; n--)
        free(used(malloc(size)));
    bench_stop(state);
}

static void calloc_free(struct bench_state *state, size_t size) {
    for (size_t n = bench_start(state); n > 0; n--)
        free(used(calloc(1, size)));
    bench_stop(state);
}

static void aligned_free(struct bench_state *state, size_t alignment) {
    for (size_t n = bench_start(state); n > 0; n--)
        free(used(aligned_alloc(alignment, alignment)));
    bench_stop(state);
}

/* One operation grows a block from 16 bytes to the limit, doubling it each time. */
static void realloc_doubling(struct bench_state *state, size_t limit) {
    for (size_t n = bench_start(state); n > 0; n--) {
        void *block = NULL;
        for (size_t size = 16; size <= limit; size *= 2)
            block = used(realloc(block, size));
        free(block);
    }
    bench_stop(state);
}

/* Allocates `count` blocks of 64 bytes, then frees them all. */
static void batch(struct bench_state *state, size_t count) {
    void **blocks = pointers(count);
    for (size_t left = bench_start(state), now; left > 0; left -= now) {
        now = left < count ? left : count;
        for (size_t i = 0; i < now; i++)
            blocks[i] = used(malloc(64));
        for (size_t i = 0; i < now; i++)
            free(blocks[i]);
    }
    bench_stop(state);
    munmap(blocks, count * sizeof *blocks);
}

/* Two threads swap batches through a mailbox each, so every block is freed by the other thread. */
static void cross_thread(struct bench_state *state, size_t size) {
    enum { BATCH = 256 };
    static struct mailbox {
        _Alignas(128) atomic_size_t count; /* a store hands `blocks` to the thread that loads it */
        void *blocks[BATCH];
    } mailboxes[2];
    struct mailbox *out = &mailboxes[bench_thread(state)], *in = &mailboxes[!bench_thread(state)];
    for (size_t left = bench_start(state), now; left > 0; left -= now) {
        now = left < BATCH ? left : BATCH;
        while (out->count)
            sched_yield();
        for (size_t i = 0; i < now; i++)
            out->blocks[i] = used(malloc(size));
        out->count = now;
        while (!in->count)
            sched_yield();
        for (size_t i = 0; i < now; i++)
            free(in->blocks[i]);
        in->count = 0;
    }
    bench_stop(state);
}

/* Replaces random blocks of 16 bytes to 4 KiB, among `count` in a pool. */
static void pool_churn(struct bench_state *state, size_t count) {
    size_t bytes = MIB + count * 4 * KIB;
    void *memory = scratch(bytes, MAP_PRIVATE), **blocks = pointers(count);
    tm_pool *pool = must(tm_pool_create(memory, bytes));
    uint64_t rng = first_seed();
    for (size_t i = 0; i < count; i++)
        blocks[i] = used(tm_pool_alloc(pool, random_size(&rng, 4, 12)));
    for (size_t n = bench_start(state); n > 0; n--) {
        size_t i = ((uint64_t)next_random(&rng) * count) >> 32;
        tm_pool_free(pool, blocks[i]);
        blocks[i] = used(tm_pool_alloc(pool, random_size(&rng, 4, 12)));
    }
    bench_stop(state);
    munmap(blocks, count * sizeof *blocks);
    munmap(memory, bytes);
}

struct node {
    struct node *left, *right;
};

static const size_t node_refs[] = {offsetof(struct node, left), offsetof(struct node, right)};
static tm_rc_type node_type = {
    .name = "node", .size = sizeof(struct node), .refs = node_refs, .ref_count = 2};

/* Builds a list of `length` counted nodes, then releases it in one cascade. */
static void counted_list(struct bench_state *state, size_t length) {
    for (size_t left = bench_start(state), now; left > 0; left -= now) {
        now = left < length ? left : length;
        struct node *head = NULL;
        for (size_t i = 0; i < now; i++) {
            struct node *node = must(tm_rc_new(&node_type));
            node->right = head;
            head = node;
        }
        tm_rc_release(head);
    }
    bench_stop(state);
}

/* Registers body for the arguments first, first * factor, ... up to last. */
static void add_range(const char *name, bench_body *body, size_t first, size_t last,
                      size_t factor) {
    for (size_t argument = first; argument <= last; argument *= factor)
        bench_add(name, body, argument, 1);
}

void bench_add_all(void) {
    add_range("malloc", malloc_free, 16, MIB, 4);
    add_range("calloc", calloc_free, 64, 256 * KIB, 64);
    add_range("aligned", aligned_free, 64, 4 * KIB, 8);
    add_range("realloc", realloc_doubling, 256, 64 * KIB, 16);
    add_range("batch", batch, 100, 100000, 10);
    bench_add("cross_thread", cross_thread, 64, 2);
    bench_add("cross_thread", cross_thread, 4 * KIB, 2);
    for (int threads = 1; threads <= 64; threads *= 2)
        bench_add("threaded_batch", batch, 100, threads);
    add_range("tm_pool", pool_churn, 1, 10000, 100);
    add_range("tm_rc", counted_list, 1, 10000, 100);
}
