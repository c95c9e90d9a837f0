/* profile.c: allocation sites with known shares. It is built without frame pointers. */
#include "../drop_in/cases.h"

#include <signal.h>
#include <tmmalloc/inspect.h>

/* Not inlined, cloned, merged or left by a tail call, so each has a frame under its own name. */
#define SITE(name, expression)                                                                     \
    __attribute__((noinline)) void *name(size_t size);                                             \
    void *name(size_t size) {                                                                      \
        void *block = expression;                                                                  \
        __asm__ volatile("" : "+r"(block) : "r"(__LINE__));                                        \
        return block;                                                                              \
    }

SITE(tiny, malloc(size))
SITE(zeroed, calloc(1, size))
SITE(aligned, aligned_alloc(64, size))
SITE(mid, malloc(size))
SITE(large, malloc(size))
SITE(resized, realloc(malloc(1), size))
SITE(nudged, realloc(realloc(malloc(1), size - 1), size))
SITE(kept, malloc(size))
SITE(outer, kept(size))

/* A round is a whole number of the test's sampling distances, to trap a sampler with a rhythm. */
static void *allocate_in_rounds(void *unused) {
    for (int round = 0; round < 1024; round++) {
        for (int i = 0; i < 2048; i++)
            free(tiny(16));
        for (int i = 0; i < 128; i++)
            free(zeroed(512));
        for (int i = 0; i < 256; i++)
            free(aligned(128));
        for (int i = 0; i < 8; i++)
            free(mid(8 * KIB));
        for (int i = 0; i < 32; i++)
            free(resized(2 * KIB));
        for (int i = 0; i < 64; i++)
            free(nudged(256));
        free(large(128 * KIB));
        for (int i = 0; i < 32; i++)
            CHECK(outer(KIB));
    }
    return unused;
}

CASE(known_shares) {
    pthread_t other = start_thread(allocate_in_rounds, NULL, STACK);
    allocate_in_rounds(NULL);
    join(other);
}

CASE(a_peak) {
    free(mid(20 * MIB));
    void *blocks[] = {large(30 * MIB), zeroed(10 * MIB)};
    free(blocks[0]);
    free(blocks[1]);
    CHECK(outer(15 * MIB));
}

static int compare(const void *a, const void *b) { return !kept(16 * MIB) + (a > b); }

CASE(through_libc) { qsort((int[]){1, 2}, 2, sizeof(int), compare); }

/* The two ways lead to one stack pointer in padded(), through frames of different sizes. */
__attribute__((noinline)) static void *padded(const char *floor, size_t size) {
    char *volatile room = __builtin_alloca((size_t)((char *)__builtin_frame_address(0) - floor));
    void *block = kept(size);
    return room ? block : NULL;
}

static const char *stack_floor;
SITE(near, padded(stack_floor, size))
SITE(far, padded(stack_floor, size))
SITE(detour, far(size))

CASE(frames_that_vary) {
    stack_floor = (char *)__builtin_frame_address(0) - 4096;
    for (size_t i = 0; i < 400; i++)
        CHECK(i / 2 % 2 ? near(KIB) : detour(3 * KIB));
}

/* Each of the many paths is a stack of its own, so the table has to grow. */
__attribute__((noinline)) static int branch(unsigned depth) {
    if (!depth)
        return tiny(64) != NULL;
    volatile int left = branch(depth - 1), right = branch(depth - 1);
    return left + right;
}

CASE(many_stacks) { CHECK(branch(14) == 1 << 14); }

CASE(on_request) {
    CHECK(tm_profile_write("profile") == -1 && errno == EINVAL);
    CHECK(large(16 * MIB));
    CHECK(tm_profile_start() == 0 && tm_profile_start() == 0);
    CHECK(outer(16 * MIB));
    CHECK(tm_profile_write("no/such/folder") == -1 && errno == ENOENT);
    CHECK(tm_profile_write("profile") == 0);
}

CASE(killed) {
    CHECK(outer(16 * MIB));
    for (char text[1 << 16] = ""; !strstr(text, "\"outer\"") || !strstr(text, "# end");) {
        int file = open(getenv("TMMALLOC_PROFILE"), O_RDONLY);
        memset(text, 0, sizeof text);
        (void)!read(file, text, sizeof text - 1);
        close(file);
        usleep(1000);
    }
    raise(SIGKILL);
}

/* Sampling must not make each step a copy. */
CASE(growing_in_small_steps) {
    size_t moves = 0;
    char *block = malloc(1);
    for (size_t size = 128 * KIB; size < 2 * MIB; size += 16) {
        uintptr_t old = (uintptr_t)block;
        CHECK((block = realloc(block, size)));
        moves += (uintptr_t)block != old;
    }
    CHECK_AT_MOST(moves, 500);
}

static void *churn_on_a_small_stack(void *unused) {
    churn(1, 5000);
    return unused;
}

static void *allocate_for_ever(void *unused) {
    for (;;)
        free(tiny(64));
    return unused;
}

CASE(written_while_busy) {
    CHECK(tm_profile_start() == 0);
    start_thread(allocate_for_ever, NULL, STACK);
    for (int i = 0; i < 1000; i++) {
        char name[16];
        snprintf(name, sizeof name, "%d", i);
        CHECK(tm_profile_write(name) == 0);
    }
}

CASE(small_stack) { join(start_thread(churn_on_a_small_stack, NULL, PTHREAD_STACK_MIN)); }
