/* test_giving_back.c: free memory returns to the kernel by itself, and the limit holds.
 * A test that needs time to pass waits for the outcome, and so fails only by never ending. */
#include "heap_tools.h"

#include "tmmalloc/heap.h"

#define BURST (SCALED(64) * MIB)

static void *burst(void *size) {
    dismiss(gather((size_t)size, BURST / (size_t)size));
    return NULL;
}

/* Make calls until no more than bytes are committed. None may give back more than one step. */
static void call_until_down_to(size_t bytes) {
    for (size_t before, pairs = 0; (before = committed()) > bytes; pairs++) {
        void *block = tm_malloc(40);
        assert_true(committed() + TM_PURGE_STEP >= before);
        tm_free(block);
        if (pairs % 1024 == 0)
            tm_os_sleep_ms(1);
    }
}

static void ordinary_calls_give_a_burst_back(void) {
    set_option("purge_delay", "10ms");
    size_t before = process_bytes("RssAnon");
    for (size_t size = 256; size <= MIB; size *= 16) {
        burst((void *)size);
        call_until_down_to(MIB);
    }
    if (!(UNDER_ASAN || UNDER_TSAN)) /* which keep a shadow of it */
        assert_in_range(process_bytes("RssAnon"), 0, before + 4 * MIB);
}

static void pages_between_live_blocks_go_back(void) {
    set_option("purge_delay", "10ms");
    struct crowd crowd = gather(MIB, 16);
    char *freed = crowd.blocks[5];
    thin_out(crowd, 2);
    call_until_down_to(8 * MIB + 16 * tm_os.page_size + 256 * KIB);
    assert_in_range(resident_pages(freed, MIB), 0, 2 + 256 * KIB / tm_os.page_size);
    assert_true(resident_pages(crowd.blocks[4], MIB) >= MIB / tm_os.page_size);
}

static void a_little_is_kept_until_the_delay_is_over(void) {
    static const char *const delays[] = {"1h", "never"};
    struct crowd crowd = gather(MIB / 4, 8);
    size_t full = committed();
    for (size_t i = 0; i < COUNT_OF(delays); i++) {
        set_option("purge_delay", delays[i]);
        thin_out(crowd, 8);
        for (int turn = 0; turn < 20; turn++) {
            ordinary_calls(2000);
            tm_os_sleep_ms(2);
        }
        assert_true(committed() >= full);
    }
    assert_in_range(tm_trim(), 6 * MIB / 4, 2 * MIB);
    assert_int_equal(tm_trim(), 0);
}

static void a_dead_threads_memory_goes_back(void) {
    set_option("purge_delay", "10ms");
    ordinary_calls(1);
    join_thread(start_thread(burst, (void *)256));
    call_until_down_to(MIB);
}

static sem_t asleep;

static size_t cached(void) { return stats_of(NULL).cached_bytes; }

/* Use every cached size heavily, so that each magazine is as large and as full as it gets. Aging is
 * put off meanwhile, and the filling starts again if a long stall has let it in. */
static void fill_cache(size_t least) {
    ordinary_calls(1);
    while (cached() < least) {
        for (size_t size = 16; size <= 64 * KIB; size += size / 12 + 16) {
            for (int round = 0; round < 12; round++) {
                tm_self.cache->aged_at = tm_os_now_ms();
                dismiss(gather(size, 64 * KIB / size + 4));
            }
        }
    }
}

static void *fill_cache_and_sleep(void *unused) {
    burst((void *)4096);
    fill_cache(256 * KIB);
    sem_post(&asleep);
    pause();
    return unused;
}

static void start_sleeper(void) {
    sem_init(&asleep, 0, 0);
    pthread_detach(start_thread(fill_cache_and_sleep, NULL));
    wait_for(&asleep);
}

static void a_sleeping_thread_keeps_only_its_cache(void) {
    set_option("purge_delay", "10ms");
    set_option("thread_cache", "1M");
    ordinary_calls(1);
    start_sleeper();
    size_t out = 0;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++)
        out += tm_read(&tm_heap_arena(&tm_process_heap, i)->used);
    assert_true(out >= 256 * KIB);
    while (cached() > MIB + 16 * KIB) /* the depots age */
        ordinary_calls(1000);
    call_until_down_to(3 * MIB);
}

static void a_huge_block_is_unmapped_in_steps(void) {
    set_option("purge_step", "256K");
    set_option("purge_delay", "10ms");
    ordinary_calls(100);
    size_t before = committed();
    void *block = tm_malloc(256 * MIB);
    size_t full = committed();
    tm_free(block);
    assert_in_range(committed(), full - TM_PURGE_STEP, full);
    call_until_down_to(before + 16 * KIB);
    assert_in_range(mapped(), 0, MIB);
    assert_false(tm_owns(block));
}

static void *aligned_huge(void) { return tm_aligned_alloc(2 * MIB, 128 * MIB); }
static void *shrunk_huge(void) { return tm_realloc(tm_malloc(128 * MIB), MIB); }
static void *zeroed_huge(void) { return tm_realloc(tm_calloc(128, MIB), MIB); }
static void *grown_huge(void) {
    return tm_realloc(tm_realloc(tm_realloc(tm_malloc(32 * MIB), MIB), 128 * MIB), MIB);
}

static void huge_blocks_cannot_outrun_their_unmapping(void) {
    void *(*const makers[])(void) = {aligned_huge, shrunk_huge, zeroed_huge, grown_huge};
    for (size_t i = 0; i < COUNT_OF(makers); i++) {
        for (int turn = 0; turn < 6; turn++) {
            tm_free(makers[i]());
            assert_in_range(committed(), 0, (128 + 40) * MIB);
        }
    }
}

static void sleep_until_down_to(size_t bytes) {
    while (committed() > bytes)
        tm_os_sleep_ms(5);
}

static void idle_after_a_burst(void) {
    burst((void *)(100 * KIB));
    tm_free(tm_malloc(64 * MIB));
    sleep_until_down_to(MIB);
}

static void the_background_thread_serves_an_idle_program(void) {
    set_option("purge_delay", "10ms");
    set_option("background", "on");
    idle_after_a_burst();
}

static void the_background_thread_survives_fork(void) {
    skip_if(UNDER_TSAN, "ThreadSanitizer allows no new thread after a fork with threads");
    the_background_thread_serves_an_idle_program();
    for (int forks = 0; forks < 4; forks++)
        assert_int_equal(status_of_child(idle_after_a_burst), 0);
}

static void the_limit_holds_and_can_be_used_up(void) {
    set_option("limit", "16M");
    size_t before = process_bytes("RssAnon");
    for (size_t size = 64; size <= MIB; size *= 4) {
        errno = 0;
        struct crowd crowd = gather(size - TM_REDZONE, 17 * MIB / size);
        assert_int_equal(errno, ENOMEM);
        assert_in_range(crowd.count * size, 14 * MIB, 17 * MIB);
        if (!(UNDER_ASAN || UNDER_TSAN)) /* the crowds' tables take up to 4 MiB */
            assert_in_range(process_bytes("RssAnon") - before, 14 * MIB, 21 * MIB);
        dismiss(crowd); /* the next size must get this memory, caches and all */
    }
    assert_in_range(tm_read(&tm_process_heap.account.peak_committed), 15 * MIB, 16 * MIB);
    assert_true(tm_verify(NULL));
}

static void the_limit_covers_huge_blocks(void) {
    set_option("limit", "100M");
    char *block = tm_malloc(60 * MIB);
    block[0] = 'x';
    assert_null(tm_malloc(60 * MIB));
    assert_null(tm_realloc(block, 101 * MIB));
    assert_non_null(block = tm_realloc(block, 96 * MIB));
    assert_int_equal(block[0], 'x');
    tm_free(block);
    assert_int_equal(gather(MIB, 8).count, 8);
    set_option("limit", "none");
    assert_non_null(tm_malloc(200 * MIB));
}

static void *ask_for_the_limit(void *unused) {
    assert_null(tm_malloc(16 * MIB));
    return unused;
}

static void caches_are_given_up_at_the_limit(void) {
    set_option("limit", "16M");
    fill_cache(MIB);
    assert_non_null(tm_malloc(15 * MIB + 256 * KIB));
}

/* The cache's round of aging is put off, so that only the refusal can bring one about. */
static void a_refusal_makes_other_threads_give_up_their_caches(void) {
    set_option("limit", "16M");
    fill_cache(MIB);
    tm_self.cache->aging = 0;
    tm_self.cache->aged_at = tm_os_now_ms();
    join_thread(start_thread(ask_for_the_limit, NULL));
    ordinary_calls(20000);
    assert_in_range(cached(), 0, 128 * KIB);
}

static void *ask_for_too_much(void *stop) {
    while (!atomic_load((atomic_bool *)stop))
        assert_false(tm_account_charge(&tm_process_heap.account, 1024 * MIB));
    return NULL;
}

static void a_refused_request_costs_other_threads_nothing(void) {
    set_option("limit", "16M");
    atomic_bool stop = false;
    pthread_t greedy = start_thread(ask_for_too_much, &stop);
    for (size_t turn = 0; turn < SCALED(2000000); turn++) {
        assert_true(tm_account_charge(&tm_process_heap.account, MIB));
        tm_account_refund(&tm_process_heap.account, MIB);
    }
    stop = true;
    join_thread(greedy);
}

static void a_charge_that_the_parent_refuses_is_taken_back(void) {
    tm_heap *heap = tm_heap_create();
    set_option("limit", "16M");
    assert_null(tm_heap_alloc(heap, 20 * MIB));
    assert_in_range(stats_of(heap).committed_bytes, 0, MIB);
}

static void trimming_no_heap_trims_the_process(void) {
    tm_free(tm_malloc(MIB));
    assert_true(tm_heap_trim(NULL) > MIB / 2);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(ordinary_calls_give_a_burst_back),
        ISOLATED(pages_between_live_blocks_go_back),
        ISOLATED(a_little_is_kept_until_the_delay_is_over),
        ISOLATED(a_dead_threads_memory_goes_back),
        ISOLATED(a_sleeping_thread_keeps_only_its_cache),
        ISOLATED(a_huge_block_is_unmapped_in_steps),
        ISOLATED(huge_blocks_cannot_outrun_their_unmapping),
        ISOLATED(the_background_thread_serves_an_idle_program),
        ISOLATED(the_background_thread_survives_fork),
        ISOLATED(the_limit_holds_and_can_be_used_up),
        ISOLATED(the_limit_covers_huge_blocks),
        ISOLATED(caches_are_given_up_at_the_limit),
        ISOLATED(a_refusal_makes_other_threads_give_up_their_caches),
        ISOLATED(a_refused_request_costs_other_threads_nothing),
        ISOLATED(a_charge_that_the_parent_refuses_is_taken_back),
        ISOLATED(trimming_no_heap_trims_the_process),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
