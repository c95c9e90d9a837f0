/* patterns.h: ways of using blocks of one size, for grid.c and sweep.c. As real programs do, they
 * write a block when they get it and read it before they free it. */
#ifndef TM_BENCH_PATTERNS_H
#define TM_BENCH_PATTERNS_H

#include "common.h"

#include <malloc.h>
#include <sched.h>
#include <stdatomic.h>

enum { RING = 8, MOST_BLOCKS = 20000 };

static uint64_t rng;
static size_t base, spread; /* sizes are in [base, base + spread) */
static size_t stride;       /* a block is written at this distance */
static size_t count;        /* of the working set's blocks */
static void **slot;

static inline size_t below(size_t bound) { return (uint64_t)next_random(&rng) * bound >> 32; }

static inline void *fill(void *block, size_t size) {
    volatile char *p = must(block);
    for (size_t at = 0; at < size; at += stride)
        p[at] = 1;
    return block;
}

static inline void *take(void) {
    size_t size = base + below(spread);
    return fill(malloc(size), size);
}

static inline void give(void *block) {
    if (block && *(volatile char *)block != 1)
        die("a block changed");
    free(block);
}

/* Each pattern does one turn, and returns how many blocks that took. */

/* A scratch buffer, freed at once. */
static inline size_t scratch_buffer(void) {
    for (size_t i = 0; i < count; i++)
        give(take());
    return count;
}

/* Random members of a working set are replaced. */
static inline size_t churn(void) {
    for (size_t i = 0; i < count; i++) {
        void **at = &slot[below(count)];
        give(*at);
        *at = take();
    }
    return count;
}

/* The same through calloc. */
static inline size_t zeroed(void) {
    for (size_t i = 0; i < count; i++) {
        void **at = &slot[below(count)];
        size_t size = base + below(spread);
        give(*at);
        *at = fill(calloc(1, size), size);
    }
    return count;
}

/* The same with vectors aligned to a cache line, or from 4 KiB with buffers aligned to a page. */
static inline size_t aligned(void) {
    for (size_t i = 0; i < count; i++) {
        void **at = &slot[below(count)];
        size_t size = base + below(spread);
        give(*at);
        if (posix_memalign(at, base < 4 * KIB ? 64 : 4 * KIB, size))
            die("posix_memalign failed");
        fill(*at, size);
    }
    return count;
}

/* The same in a program that keeps its own accounts, as databases and script engines do. */
static inline size_t accounted(void) {
    for (size_t i = 0; i < count; i++) {
        void **at = &slot[below(count)];
        if (*at && malloc_usable_size(*at) < base)
            die("a block shrank");
        give(*at);
        if (malloc_usable_size(*at = take()) < base)
            die("a block is too small");
    }
    return count;
}

/* A request's or a frame's blocks, all freed at its end. */
static inline size_t batch(void) {
    for (size_t i = 0; i < count; i++)
        slot[i] = take();
    for (size_t i = 0; i < count; i++)
        give(slot[i]);
    return count;
}

/* Up to four strings grow side by side, in 16 equal steps. */
static inline size_t append(void) {
    size_t width = count < 4 ? count : 4, done = 0;
    for (; done + width <= count; done += width) {
        char *text[4] = {0};
        size_t step = (base + below(spread)) / 16 + 1;
        for (size_t size = 0; size < 16 * step; size += step)
            for (size_t i = 0; i < width; i++) {
                text[i] = must(realloc(text[i], size + step));
                fill(text[i] + size, step);
            }
        for (size_t i = 0; i < width; i++)
            give(text[i]);
    }
    return done;
}

/* Parts of the working set. Each store pairs with the other thread's load, and hands a part over.
 */
static _Alignas(128) atomic_size_t produced;
static _Alignas(128) atomic_size_t consumed;

static inline void *consume(void *unused) {
    for (size_t part = 0;; consumed = ++part) {
        while (produced == part)
            sched_yield();
        for (size_t i = 0; i < count / RING; i++)
            give(slot[part % RING * (count / RING) + i]);
    }
    return unused;
}

/* One thread allocates and another frees. count is RING at least. */
static inline size_t handoff(void) {
    size_t part = produced;
    if (!part)
        spawn(consume, NULL);
    while (part - consumed == RING)
        sched_yield();
    for (size_t i = 0; i < count / RING; i++)
        slot[part % RING * (count / RING) + i] = take();
    produced = part + 1;
    return count / RING;
}

/* Take turns for so long, and two more. */
static inline double nanoseconds_each(size_t (*turn)(void), uint64_t ms) {
    uint64_t start = now_ns(), elapsed;
    size_t blocks = 0, late_turns = 0;
    do
        blocks += turn();
    while ((elapsed = now_ns() - start) < ms * 1000000 || ++late_turns < 3);
    return (double)elapsed / (double)blocks;
}

#endif
