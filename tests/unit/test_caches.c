/* test_caches.c: magazines and depots: what they spare the arenas, and what they may hold. */
#include "heap_tools.h"

static void a_cache_keeps_to_its_option(void) {
    set_option("thread_cache", "16K");
    for (size_t size = 64; size <= 1024; size += 64)
        dismiss(gather(size, 2000));
    assert_in_range(stats_of(NULL).cached_bytes, 0, 16 * KIB);
}

static void *fill_a_cache(void *unused) {
    dismiss(gather(64, 2000));
    assert_int_not_equal(stats_of(NULL).cached_blocks, 0);
    return unused;
}

static void an_ending_thread_empties_its_cache(void) {
    join_thread(start_thread(fill_a_cache, NULL));
    assert_int_equal(stats_of(NULL).cached_blocks, 0);
}

static void check_own_cache(void) {
    assert_int_equal(tm_self.cache->generation, tm_current_generation());
}

static void a_childs_cache_does_not_count_as_vanished(void) {
    ordinary_calls(1);
    assert_int_equal(status_of_child(check_own_cache), 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_cache_keeps_to_its_option),
        ISOLATED(an_ending_thread_empties_its_cache),
        ISOLATED(a_childs_cache_does_not_count_as_vanished),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
