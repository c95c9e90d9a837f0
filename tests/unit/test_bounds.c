/* test_bounds.c: the proof by counting. Every call made here, in building a hostile history, in
 * working on it and in taking it apart, must stay within the one table of docs/real-time.md. */
#define OBSERVED(name, bytes, call)                                                                \
    (own_bytes = (bytes), tm_steps = tm_system_calls = 0, (void)(call), judge(name))

enum entry { MALLOC, CALLOC, ALIGNED_ALLOC, REALLOC, FREE, USABLE_SIZE, ENTRIES };
static void judge(enum entry entry);

#include "pool/compiler.h"

static _Thread_local size_t own_bytes;

#include "heap/arena/blocks.h"
#include "heap_tools.h"
#include "options/options.h"
#include "tmmalloc/pool.h"

static const struct {
    const char *name;
    size_t steps, system_calls;
} bounds[ENTRIES] = {
    [MALLOC] = {"malloc", 5000, 20},
    [CALLOC] = {"calloc", 5000, 20},
    [ALIGNED_ALLOC] = {"aligned_alloc", 5000, 20},
    [REALLOC] = {"realloc", 6000, 32},
    [FREE] = {"free", 3000, 16},
    [USABLE_SIZE] = {"usable_size", 0, 0},
};

static _Atomic size_t most_steps[ENTRIES], most_system_calls[ENTRIES];

/* Without purge_step, a call may add this much for each 64 KiB of its own block. */
enum { STEPS_EACH = 400, SYSTEM_CALLS_EACH = 8 };

static void judge(enum entry entry) {
    if (tm_account_cap(&tm_process_heap.account) == TM_NEVER) {
        tm_steps = tm_less(tm_steps, own_bytes / (64 * KIB) * STEPS_EACH);
        tm_system_calls = tm_less(tm_system_calls, own_bytes / (64 * KIB) * SYSTEM_CALLS_EACH);
    }
    if (tm_steps > bounds[entry].steps || tm_system_calls > bounds[entry].system_calls)
        fail_msg("%s took %zu steps and %zu system calls", bounds[entry].name, tm_steps,
                 tm_system_calls);
    if (tm_steps > tm_read(&most_steps[entry]))
        tm_write(&most_steps[entry], tm_steps);
    if (tm_system_calls > tm_read(&most_system_calls[entry]))
        tm_write(&most_system_calls[entry], tm_system_calls);
}

static struct crowd gather_observed(size_t size, size_t count) {
    struct crowd crowd = {size, count, calloc(count, sizeof(void *))};
    for (size_t i = 0; i < count; i++) {
        OBSERVED(MALLOC, size, crowd.blocks[i] = tm_malloc(size));
        OBSERVED(USABLE_SIZE, 0, REQUIRE(tm_usable_size(crowd.blocks[i]) >= size));
    }
    return crowd;
}

/* Free every stride-th block, or with invert all the others. In scattered order, so that one batch
 * goes to many slabs. */
static void free_some(struct crowd crowd, size_t stride, bool invert) {
    enum { PRIME = 7919 };
    for (size_t turn = 0, i = 0; turn < crowd.count; turn++, i = (i + PRIME) % crowd.count) {
        if ((i % stride == 0) != invert) {
            OBSERVED(FREE, crowd.size, tm_free(crowd.blocks[i]));
            crowd.blocks[i] = NULL;
        }
    }
}

static void work(unsigned bits) {
    struct stream stream = seeded_stream(1, SCALED(60000));
    while (stream.left)
        churn(&stream, bits);
    clear_churned();
}

/* Work on the history, take it apart, and work again while the heap gives everything back. */
static void probe(const struct crowd *crowds, size_t count, unsigned bits) {
    work(bits);
    set_option("purge_delay", "0");
    while (count--)
        free_some(crowds[count], 1, false);
    work(bits);
    assert_true(tm_verify(NULL));
    assert_true(most_steps[MALLOC] >= TM_BATCH && most_system_calls[MALLOC] >= 1); /* it counts */
    printf("# most steps/system calls:");
    for (enum entry entry = 0; entry < ENTRIES; entry++)
        printf(" %s %zu/%zu", bounds[entry].name, most_steps[entry], most_system_calls[entry]);
    printf("\n");
}

enum { ALL_SIZES = UNDER_ASAN || UNDER_TSAN ? 20 : 26 };

static void a_heap_of_1_mib(void) {
    struct crowd crowd = gather_observed(100, 4000);
    probe(&crowd, 1, 12);
}

static void a_heap_of_1_gib(void) {
    struct crowd crowds[] = {
        gather_observed(100, SCALED(300000)), gather_observed(20000, SCALED(8000)),
        gather_observed(MIB, SCALED(512)), gather_observed(20 * MIB, SCALED(16))};
    assert_true(committed() >= SCALED(1000) * MIB);
    probe(crowds, COUNT_OF(crowds), ALL_SIZES);
}

static void a_heap_of_1_gib_with_a_purge_step(void) {
    set_option("purge_step", "256K");
    a_heap_of_1_gib();
}

static void two_million_holes(void) {
    set_option("thread_cache", "0"); /* so that no class earns a slab */
    struct crowd crowd = gather_observed(24, SCALED(4000000));
    free_some(crowd, 2, false);
    set_option("thread_cache", "4M");
    probe(&crowd, 1, ALL_SIZES);
}

static void thousands_of_sparse_slabs(void) {
    struct crowd crowd = gather_observed(64, SCALED(1000000));
    free_some(crowd, 17, true);
    probe(&crowd, 1, ALL_SIZES);
}

static void *free_remotely(void *crowd) {
    free_some(*(struct crowd *)crowd, 1, false);
    return NULL;
}

static void a_million_remote_frees(void) {
    struct crowd crowd = gather_observed(48, SCALED(1000000));
    join_thread(start_thread(free_remotely, &crowd));
    probe(NULL, 0, ALL_SIZES);
}

static void a_million_frees_into_a_busy_arena(void) {
    struct crowd crowd = gather_observed(48, SCALED(1000000));
    struct tm_arena *arena = tm_arena_of(crowd.blocks[0]);
    assert_true(tm_arena_try(arena));
    join_thread(start_thread(free_remotely, &crowd));
    assert_int_equal(tm_handoff_count(&arena->pending), crowd.count);
    tm_arena_unlock(arena);
    probe(NULL, 0, ALL_SIZES);
}

static sem_t has_worked, may_end;

static void *leave_blocks_behind(void *crowd) {
    *(struct crowd *)crowd = gather_observed(16 + (uintptr_t)crowd % 1000, 100);
    free_some(*(struct crowd *)crowd, 2, false);
    sem_post(&has_worked);
    wait_for(&may_end);
    return NULL;
}

static void a_thousand_dead_threads(void) {
    ordinary_calls(1);
    tm_os.processors = 1024; /* as many arenas as the largest machine has */
    static struct crowd crowds[SCALED(1000)];
    static pthread_t threads[COUNT_OF(crowds)];
    sem_init(&has_worked, 0, 0);
    sem_init(&may_end, 0, 0);
    for (size_t i = 0; i < COUNT_OF(crowds); i++) {
        threads[i] = start_thread(leave_blocks_behind, &crowds[i]);
        wait_for(&has_worked);
    }
    for (size_t i = 0; i < COUNT_OF(crowds); i++)
        sem_post(&may_end);
    for (size_t i = 0; i < COUNT_OF(crowds); i++)
        join_thread(threads[i]);
    probe(crowds, COUNT_OF(crowds), ALL_SIZES);
}

/* Every arena looks worth asking, has scattered frees to catch up on, and has no room after all. */
static void frees_pending_in_64_arenas(void) {
    struct crowd crowds[63];
    struct tm_arena *arenas[COUNT_OF(crowds)];
    set_option("thread_cache", "0");
    ordinary_calls(1);
    struct tm_arena *home = tm_seat.home;
    for (size_t i = 0; i < COUNT_OF(crowds); i++) {
        tm_arena_unlock(tm_seat.home = arenas[i] = tm_arena_create(&tm_process_heap));
        arenas[i]->depots = home->depots;
        crowds[i] = gather_observed(1000, 600);
    }
    tm_seat.home = home;
    for (size_t i = 0; i < COUNT_OF(crowds); i++)
        assert_true(tm_arena_try(arenas[i]));
    for (size_t i = 0; i < COUNT_OF(crowds); i++)
        free_some(crowds[i], 2, false);
    for (size_t i = 0; i < COUNT_OF(crowds); i++)
        tm_arena_unlock(arenas[i]);
    set_option("thread_cache", "4M");
    for (size_t size = 2 * MIB; size <= 64 * MIB; size *= 2)
        gather_observed(size, 1);
    probe(crowds, COUNT_OF(crowds), 20);
}

static void frees_pending_in_64_arenas_of_a_reserve(void) {
    assert_int_equal(tm_reserve(72 * MIB), 0);
    frees_pending_in_64_arenas();
}

/* No two free units touch, so each search of the reserve passes all of them in vain. */
static void a_reserve_like_a_chessboard(void) {
    assert_int_equal(tm_reserve(16 * MIB), 0);
    struct tm_stock *stock = tm_account_stock(&tm_process_heap.account);
    while (tm_stock_take(stock, &(size_t){1}))
        continue;
    for (size_t unit = 0; unit < stock->units; unit += 2)
        if (!tm_owns(stock->start + unit * stock->unit))
            tm_stock_give(stock, stock->start + unit * stock->unit, stock->unit);
    probe(NULL, 0, 20);
}

static void a_small_reserve_long_outgrown(void) {
    assert_int_equal(tm_reserve(8 * MIB), 0);
    struct crowd crowd = gather_observed(MIB, SCALED(2048));
    assert_in_range(tm_heap_arena_count(&tm_process_heap), 1, 10);
    probe(&crowd, 1, 20);
}

static void a_pool_with_a_million_holes(void) {
    size_t count = SCALED(2000000), bytes = 64 * count;
    tm_pool *pool = tm_pool_create(malloc(bytes), bytes);
    void **blocks = calloc(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++)
        blocks[i] = tm_pool_alloc(pool, 24);
    for (size_t i = 0; i < count; i += 2)
        tm_pool_free(pool, blocks[i]);
    size_t most_alloc = 0, most_free = 0, most_realloc = 0;
    for (size_t i = 1; i < count; i += 2) {
        tm_steps = 0;
        void *block = tm_pool_aligned_alloc(pool, (size_t)16 << i % 5, i % 300);
        most_alloc = tm_max(most_alloc, tm_steps), tm_steps = 0;
        blocks[i] = tm_pool_realloc(pool, blocks[i], i % 200 + 1);
        most_realloc = tm_max(most_realloc, tm_steps), tm_steps = 0;
        tm_pool_free(pool, blocks[i]);
        most_free = tm_max(most_free, tm_steps);
        tm_pool_free(pool, block);
    }
    assert_in_range(most_alloc, 3, 4); /* by where the pool lies */
    assert_int_equal(most_free, 3);
    assert_in_range(most_realloc, 2, 6);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_heap_of_1_mib),
        ISOLATED(a_heap_of_1_gib),
        ISOLATED(a_heap_of_1_gib_with_a_purge_step),
        ISOLATED(two_million_holes),
        ISOLATED(thousands_of_sparse_slabs),
        ISOLATED(a_million_remote_frees),
        ISOLATED(a_million_frees_into_a_busy_arena),
        ISOLATED(a_thousand_dead_threads),
        ISOLATED(frees_pending_in_64_arenas),
        ISOLATED(frees_pending_in_64_arenas_of_a_reserve),
        ISOLATED(a_reserve_like_a_chessboard),
        ISOLATED(a_small_reserve_long_outgrown),
        ISOLATED(a_pool_with_a_million_holes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
