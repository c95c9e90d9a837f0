/* test_faults.c: fail each mmap, mremap, munmap and madvise of a scenario in turn, first alone and
 * then with all that follow. Nothing crashes, no block changes, the heap verifies, and every byte
 * that the kernel gave is accounted for. TM_FAULT_SEEDS sets how many random histories are used. */
#include "heap_tools.h"

#include "../models/heap_model.h"
#include "os/kernel.h"
#include "tmmalloc/object_pool.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"
#include "tmmalloc/stats.h"

enum call { MMAP, MREMAP, MUNMAP, MADVISE, CALLS };

/* Shared with the child of each run, in which one thread works at a time. */
static struct {
    size_t calls, first_failure, last_failure;
    size_t failed[CALLS];
    size_t held, stuck; /* bytes that the kernel has mapped, and has refused to unmap */
} * kernel;

static bool fails(enum call call) {
    size_t number = kernel->calls++;
    if (number < kernel->first_failure || number > kernel->last_failure)
        return false;
    kernel->failed[call]++;
    return true;
}

/* The linker sends the library's calls here: see --wrap in core.mk. */
/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__typeof__(tm_os_kernel) __real_tm_os_kernel, __wrap_tm_os_kernel;

long __wrap_tm_os_kernel(long number, const void *start, size_t bytes, size_t third,
                         size_t fourth) {
    enum call call = number == TM_SYS_MMAP   ? MMAP
                     : number == SYS_mremap  ? MREMAP
                     : number == SYS_munmap  ? MUNMAP
                     : number == SYS_madvise ? MADVISE
                                             : CALLS;
    if (kernel && call != CALLS && fails(call)) {
        kernel->stuck += call == MUNMAP ? bytes : 0;
        return call == MADVISE ? -EAGAIN : -ENOMEM;
    }
    long result = __real_tm_os_kernel(number, start, bytes, third, fourth);
    REQUIRE(call != MUNMAP || result == 0);
    if (kernel && !tm_os_failed(result))
        kernel->held += call == MMAP && !start ? bytes
                        : call == MREMAP       ? third - bytes
                        : call == MUNMAP       ? -bytes
                                               : 0;
    return result;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* An allocation may fail only with ENOMEM, and only if the kernel has refused memory. */
static bool got(const void *block) {
    REQUIRE(block || (errno == ENOMEM && kernel->failed[MMAP]));
    return block != NULL;
}

static uint64_t seed = 1;

static void a_random_history(void) {
    struct stream stream = seeded_stream(seed, SCALED(1600) + 400);
    struct heap_model model = {.stream = &stream, .may_fail = true};
    heap_model_run(&model);
    REQUIRE(!model.failures || kernel->failed[MMAP]);
}

static void huge_blocks(void) {
    static const size_t sizes[] = {MIB, 3 * MIB, 3 * MIB + 64 * KIB, 512 * KIB, 2 * MIB, 100};
    set_option("mmap_threshold", "256K");
    struct stream stream = seeded_stream(1, SIZE_MAX);
    struct heap_model model = {.stream = &stream, .may_fail = true};
    struct shadow *shadow = model.shadows;
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        heap_model_resize(&model, shadow, sizes[i]);
    heap_model_free(shadow);
    heap_model_hold(&model, shadow, tm_malloc(4 * MIB), 4 * MIB,
                    1); /* may take a retained one over */
    heap_model_free(shadow);
    heap_model_hold(&model, shadow, tm_aligned_alloc(MIB, MIB), MIB, MIB);
    heap_model_free(shadow);
    char *zeros = tm_calloc(1, MIB);
    if (got(zeros))
        shadow_check(&(struct shadow){.size = MIB}, (unsigned char *)zeros, MIB);
    tm_free(zeros);
}

/* calloc must not take a page that the kernel kept for one that it zeroed. */
static void purging_and_zeroing(void) {
    set_option("purge_delay", "0");
    struct crowd crowd = gather(100 * KIB, 30);
    thin_out(crowd, 4);
    ordinary_calls(2000);
    tm_trim();
    for (size_t i = 0; i < crowd.count; i++)
        if (!crowd.blocks[i] && got(crowd.blocks[i] = tm_calloc(100, KIB)))
            shadow_check(&(struct shadow){.size = 100 * KIB}, crowd.blocks[i], 100 * KIB);
    dismiss(crowd);
}

/* Memory that the limit refuses has been mapped already, and must go back. */
static void requests_beyond_the_limit(void) {
    set_option("mmap_threshold", "4M");
    set_option("limit", "8M");
    void *block = tm_malloc(6 * MIB);
    REQUIRE(!got(block) || !tm_malloc(7 * MIB));
    REQUIRE(!block || !tm_malloc(3 * MIB));
    tm_free(block);
}

static void *swap_crowd(void *crowd) {
    dismiss(*(struct crowd *)crowd);
    *(struct crowd *)crowd = gather(700, 100);
    return NULL;
}

static void threads_that_come_and_go(void) {
    struct crowd crowd = gather(700, 100);
    for (int turn = 0; turn < 3; turn++) {
        struct tm_arena *busy = crowd.count ? tm_arena_of(crowd.blocks[0]) : NULL;
        REQUIRE(!busy || tm_arena_try(busy));
        join_thread(start_thread(swap_crowd, &crowd));
        if (busy)
            tm_arena_unlock(busy);
    }
    dismiss(crowd);
}

static void a_reserve_that_overflows(void) {
    int saved = capture_begin(), result = tm_reserve(MIB), error = errno;
    const char *message = capture_end(saved);
    REQUIRE(result == 0 || (error == ENOMEM && strstr(message, "cannot map a reserve")));
    saved = capture_begin();
    dismiss(gather(200 * KIB, 8));
    capture_end(saved);
}

static void heaps_regions_and_object_pools(void) {
    tm_heap *heap = tm_heap_create();
    if (!got(heap))
        return;
    got(tm_heap_alloc(heap, 40 * MIB));
    got(tm_heap_alloc(heap, 33 * MIB));
    tm_region *region = tm_region_create_in(heap);
    for (int i = 0; got(region) && i < 20; i++)
        got(tm_region_alloc(region, 100 * KIB));
    tm_object_pool *pool = tm_object_pool_create(heap, 50 * KIB, 16, 0);
    for (int i = 0; got(pool) && i < 20; i++)
        got(tm_object_pool_alloc(pool));
    tm_heap_destroy(heap);
}

static void counted_objects(void) {
    void **first = tm_rc_new_refs(5000), **last = first;
    if (!got(first))
        return;
    for (int i = 0; i < 60 && got(last[0] = tm_rc_new_refs(5000)); i++)
        last = last[0];
    last[0] = first; /* a ring that nothing else holds */
    REQUIRE(tm_rc_share(first) == 0 || errno == ENOMEM);
    REQUIRE(tm_rc_collect_cycles() || errno == ENOMEM);
}

static size_t page_map_bytes(void) {
    size_t leaves = 0;
    for (size_t i = 0; i < COUNT_OF(tm_map.root); i++)
        leaves += tm_map.root[i] != 0;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++)
        leaves += tm_heap_arena(&tm_process_heap, i)->pages.spare_leaf != NULL;
    return leaves * (sizeof(tm_map_slot) << TM_LEAF_BITS);
}

/* What the heap knows that it has from the kernel. */
static size_t accounted_bytes(void) {
    struct tm_stock *reserve = tm_account_stock(&tm_process_heap.account);
    size_t bytes = mapped() + page_map_bytes();
    for (size_t unit = 0; reserve && unit < reserve->units; unit++)
        bytes += reserve->taken[unit / 64] >> unit % 64 & 1 ? 0 : reserve->unit;
    return bytes;
}

static void (*scenario)(void);

static void run_and_audit(void) {
    scenario();
    REQUIRE(tm_verify(NULL));
    tm_trim();
    REQUIRE(tm_verify(NULL));

    size_t calls = kernel->calls;
    kernel->first_failure = SIZE_MAX;
    tm_rc_collect_cycles();
    void *block = tm_malloc(100);
    REQUIRE(block);
    tm_free(block);
    tm_trim();
    REQUIRE(tm_verify(NULL));
    tm_stats stats;
    tm_get_stats(NULL, &stats, sizeof stats);
    assert_int_equal(stats.live_blocks, 0);
    /* The segments that stay are those with an arena or a table of the library's in them. */
    assert_in_range(stats.mapped_bytes, 0, (stats.arenas + 1) * MIB + 4 * MIB);
    assert_in_range(kernel->held - accounted_bytes(), 0, kernel->stuck);
    size_t in_arenas = 0;
    for (unsigned i = 0; i < stats.arenas; i++)
        in_arenas += tm_read(&tm_heap_arena(&tm_process_heap, i)->pages.committed);
    assert_int_equal(stats.committed_bytes, in_arenas);
    kernel->calls = calls;
}

/* False if the scenario was over before that call. */
static bool run_failing(size_t first, size_t last, size_t *totals) {
    memset(kernel, 0, sizeof *kernel);
    kernel->first_failure = first;
    kernel->last_failure = last;
    int status = status_of_child(run_and_audit);
    if (status)
        fail_msg("status %#x with seed %d and calls %zu to %zu failing", status, (int)seed, first,
                 last);
    for (enum call call = 0; call < CALLS; call++)
        totals[call] += first == last ? kernel->failed[call] : 0;
    return kernel->calls > first;
}

static void fail_each_call(void **state) {
    scenario = (void (*)(void)) * state;
    if (UNDER_TSAN && scenario != threads_that_come_and_go)
        skip(); /* the others have one thread */
    const char *seeds = scenario == a_random_history ? getenv("TM_FAULT_SEEDS") : NULL;
    size_t totals[CALLS] = {0};
    for (seed = 1; seed <= (seeds ? strtoull(seeds, NULL, 10) : 1); seed++)
        for (size_t call = 0; run_failing(call, call, totals); call++)
            if (!(UNDER_ASAN || UNDER_TSAN)) /* where each run is slow */
                run_failing(call, SIZE_MAX, totals);
    printf("# failed in turn: %zu mmap, %zu mremap, %zu munmap, %zu madvise\n", totals[MMAP],
           totals[MREMAP], totals[MUNMAP], totals[MADVISE]);
    assert_true(totals[MMAP] && (totals[MUNMAP] || sysconf(_SC_PAGESIZE) >= 16384) &&
                totals[MADVISE]);
    assert_true(totals[MREMAP] || scenario != huge_blocks);
}

#define FAILING(function)                                                                          \
    { .name = #function, .test_func = fail_each_call, .initial_state = (void *)(function) }

int main(void) {
    kernel = mmap(NULL, sizeof *kernel, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    const struct CMUnitTest tests[] = {
        FAILING(huge_blocks),
        FAILING(purging_and_zeroing),
        FAILING(requests_beyond_the_limit),
        FAILING(threads_that_come_and_go),
        FAILING(a_reserve_that_overflows),
        FAILING(heaps_regions_and_object_pools),
        FAILING(counted_objects),
        FAILING(a_random_history),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
