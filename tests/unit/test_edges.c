/* test_edges.c: exact bounds, rare paths and second lines of defence, which random operations
 * seldom reach or cannot judge. Each case fails if one particular line of the library is changed.
 */
#include "heap_tools.h"

#include "heap/blocks.h"
#include "heap/pages.h"
#include "heap/segment.h"
#include "heap/slab.h"
#include "options/options.h"
#include "options/parse.h"
#include "rc/object.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/pool.h"
#include "tmmalloc/queue.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"
#include "tmmalloc/stats.h"

/* The pool ------------------------------------------------------------------------------------- */

static _Alignas(16) char memory[64 * KIB];

static tm_pool *new_pool(void) {
    skip_if(TM_ANNOTATED, "a memory checker hides the pool's own words");
    return tm_pool_create(memory, sizeof memory);
}

static void free_in_pool(void *block) { tm_pool_free((tm_pool *)memory, block); }

static void a_footer_that_leads_out_of_the_pool_is_not_followed(void) {
    tm_pool *pool = new_pool();
    char *first = tm_pool_alloc(pool, 100), *second = tm_pool_alloc(pool, 100);
    tm_pool_free(pool, first);
    *tm_block_footer_before(second) = (uintptr_t)second - 64; /* to the page at 0 */
    assert_aborts(free_in_pool, second, "smashed boundary tag");
}

static void a_link_to_the_wrong_free_block_is_caught(void) {
    tm_pool *pool = new_pool();
    uintptr_t *blocks[9];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = tm_pool_alloc(pool, 100);
    for (size_t i = 1; i < COUNT_OF(blocks); i += 2)
        tm_pool_free(pool, blocks[i]);
    blocks[1][1] = blocks[3][1]; /* well encoded, but it skips a block on the way back */
    assert_aborts(free_in_pool, blocks[0], "smashed free-list link");
}

/* Options and system calls --------------------------------------------------------------------- */

static void the_longest_text_is_1023_bytes(void) {
    char text[1025] = "";
    memset(text, 'x', 1024);
    assert_non_null(tm_options_check(TM_OPTION_profile, text));
    assert_null(tm_options_check(TM_OPTION_profile, text + 1));
}

/* Whether the mapping that holds a block has one of the VmFlags of /proc/self/smaps. */
static bool has_flag(const void *block, const char *flag) {
    FILE *maps = fopen("/proc/self/smaps", "r");
    bool inside = false, found = false;
    for (char line[512], *rest; fgets(line, sizeof line, maps);) {
        uintptr_t start = (uintptr_t)strtoull(line, &rest, 16);
        if (*rest == '-')
            inside = (uintptr_t)block >= start && (uintptr_t)block < strtoull(rest + 1, NULL, 16);
        found |= inside && strncmp(line, "VmFlags:", 8) == 0 && strstr(line, flag);
    }
    fclose(maps);
    return found;
}

static void huge_pages_are_asked_for_only_by_the_option(void) {
    void *probe = mmap(NULL, MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    skip_if(madvise(probe, MIB, MADV_HUGEPAGE) || !has_flag(probe, " hg"), "no huge pages here");
    assert_true(has_flag(tm_malloc(100), " nh") && has_flag(tm_malloc(40 * MIB), " nh"));
    set_option("huge_pages", "on");
    assert_true(has_flag(tm_malloc(8 * MIB), " hg") && has_flag(tm_malloc(40 * MIB), " hg"));
}

static sem_t done;
static sigset_t blocked;

static void *note_blocked_signals(void *unused) {
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    sem_post(&done);
    return unused;
}

static void the_librarys_threads_take_none_of_the_programs_signals(void) {
    sem_init(&done, 0, 0);
    assert_int_equal(tm_os_spawn(note_blocked_signals, NULL), 0);
    wait_for(&done);
    assert_true(sigismember(&blocked, SIGTERM) && sigismember(&blocked, SIGCHLD));
    note_blocked_signals(NULL);
    assert_false(sigismember(&blocked, SIGTERM));
}

/* The heap ------------------------------------------------------------------------------------- */

static tm_stats stats_of(tm_heap *heap) {
    tm_stats stats;
    tm_get_stats(heap, &stats, sizeof stats);
    return stats;
}

static void a_counted_objects_block_cannot_be_freed(void) {
    static tm_rc_type type = {.name = "pair", .size = 24};
    assert_aborts(tm_free, tm_rc_header(tm_rc_new(&type)), "invalid pointer");
}

static void a_huge_block_that_moves_stays_in_its_heap(void) {
    tm_heap *heap = tm_heap_create();
    assert_non_null(tm_realloc(tm_heap_alloc(heap, 40 * MIB), 100));
    assert_int_equal(stats_of(heap).huge_blocks, 0);
    assert_int_equal(stats_of(heap).live_blocks, 1);
}

static void a_cache_keeps_to_its_option(void) {
    set_option("thread_cache", "16K");
    for (size_t size = 64; size <= 1024; size += 64)
        dismiss(gather(size, 2000));
    assert_in_range(stats_of(NULL).cached_bytes, 0, 16 * KIB);
}

static void free_twice_around_a_write(void *block) {
    tm_free(block);
    *(tm_mark *)block = 0;
    tm_free(block);
    tm_trim();
}

static void a_slab_catches_a_double_free_that_the_mark_missed(void) {
    skip_if(TM_ANNOTATED, "a memory checker catches the write");
    assert_aborts(free_twice_around_a_write, gather(64, 2000).blocks[1500], "double free");
}

static void a_slab_that_could_not_be_dissolved_is_tried_again(void) {
    struct crowd crowd = gather(64, 2000);
    char *start = tm_align_down(crowd.blocks[1500], TM_GRANULE);
    size_t size = tm_class_sizes[tm_entry_kind(tm_map_entry(start))];
    for (size_t i = 0; i < crowd.count; i++)
        if ((size_t)((char *)crowd.blocks[i] - (start + 4 * size)) > size)
            tm_free(crowd.blocks[i]);
    tm_trim(); /* slots 4 and 5 are left, with no room for a tag between them */
    assert_true(tm_kind_is_slab(tm_entry_kind(tm_map_entry(start))));
    tm_free(start + 4 * size);
    tm_trim();
    assert_int_equal(tm_entry_kind(tm_map_entry(start + 5 * size)), TM_KIND_POOL);
}

static void calloc_does_not_touch_a_reused_mapping(void) {
    tm_free(tm_malloc(40 * MIB));
    assert_in_range(resident_pages(tm_calloc(1, 33 * MIB), 33 * MIB), 0, 2);
}

static void a_page_that_is_used_again_is_no_longer_old(void) {
    char *block = memset(tm_malloc(200 * KIB), 1, 200 * KIB);
    struct tm_segment *segment = tm_segment_of(block);
    tm_free(block);
    for (size_t word = 0; word < tm_pages_words(segment->bytes); word++)
        assert_false(tm_pages_purge(segment, word, true)); /* the first sweep only ages them */
    assert_ptr_equal(memset(tm_malloc(200 * KIB), 2, 200 * KIB), block);
    for (size_t word = 0; word < tm_pages_words(segment->bytes);)
        word += !tm_pages_purge(segment, word, true);
    assert_null(memchr(block, 0, 200 * KIB));
}

static void growth_starts_no_sweep_if_the_delay_is_never(void) {
    set_option("purge_delay", "never");
    struct crowd crowd = gather(400 * KIB, 32);
    thin_out(crowd, 2);
    for (int i = 0; i < 40; i++) {
        assert_non_null(tm_malloc(MIB));
        ordinary_calls(5000);
    }
    assert_true(tm_read(&tm_self.cache->home->idle) > 4 * MIB);
}

static void a_charge_that_the_parent_refuses_is_taken_back(void) {
    tm_heap *heap = tm_heap_create();
    set_option("limit", "16M");
    assert_null(tm_heap_alloc(heap, 20 * MIB));
    assert_in_range(stats_of(heap).committed_bytes, 0, MIB);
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

static void a_heap_in_a_block_leaves_that_blocks_first_granule(void) {
    char *block = tm_aligned_alloc(TM_GRANULE, 256 * KIB);
    tm_heap *heap = tm_heap_create_in(block, 256 * KIB);
    while (tm_heap_alloc(heap, 1000))
        continue;
    assert_true(tm_usable_size(block) >= 256 * KIB);
    assert_int_equal(tm_entry_kind(tm_map_entry(block)), TM_KIND_POOL);
}

/* Queues and counted objects ------------------------------------------------------------------- */

static size_t nodes_destroyed;

static void count_node(tm_queue_node *node) { (void)node, nodes_destroyed++; }

static void a_flood_of_nodes_does_not_starve_blocks(void) {
    static tm_queue_node nodes[100];
    tm_queue *queue = tm_queue_create();
    for (size_t i = 0; i < COUNT_OF(nodes); i++) {
        tm_queue_push(queue, &nodes[i], count_node);
        tm_queue_free(queue, tm_malloc(16));
    }
    for (int i = 0; i < 30; i++)
        tm_queue_drain(queue, 1);
    assert_in_range(nodes_destroyed, 10, 20);
}

static void a_weak_reference_to_an_immortal_object_stays_good(void) {
    static tm_rc_type type = {.name = "lasting", .size = 8, .flags = TM_RC_WEAK};
    void *object = tm_rc_make_immortal(tm_rc_new(&type));
    assert_ptr_equal(tm_rc_weak_upgrade(tm_rc_weak_new(object)), object);
}

static void alignment_holds_for_a_size_that_is_no_multiple_of_it(void) {
    static tm_rc_type type = {.name = "vector", .size = 16, .item_size = 8, .alignment = 16};
    for (int i = 0; i < 3000; i++)
        assert_int_equal((uintptr_t)tm_rc_new_array(&type, 1) % 16, 0);
}

static void wrap_for_a_moment(void *object) {
    void **wrapper = tm_rc_new_refs(1);
    wrapper[0] = tm_rc_retain(object);
    tm_rc_release(wrapper);
}

static void a_close_in_a_cycle_may_refer_to_its_object_for_a_moment(void) {
    static const size_t refs[] = {0};
    static tm_rc_type type = {
        .name = "loop", .size = 8, .refs = refs, .ref_count = 1, .close = wrap_for_a_moment};
    void **loop = tm_rc_new(&type);
    *loop = loop;
    assert_int_equal(tm_rc_collect_cycles(), 1);
}

static pthread_key_t late_key;

static void note_budget(void *budget) { *(size_t *)budget = tm_rc_set_budget(0); }

static void *end_with_a_budget(void *budget) {
    ordinary_calls(1);
    assert_int_equal(pthread_key_create(&late_key, note_budget), 0);
    pthread_setspecific(late_key, budget);
    tm_rc_set_budget(5);
    return NULL;
}

static void an_ending_thread_loses_its_budget(void) {
    size_t budget = SIZE_MAX;
    join_thread(start_thread(end_with_a_budget, &budget));
    assert_int_equal(budget, 0);
}

/* Refusals ------------------------------------------------------------------------------------- */

static void bad_options_are_refused_through_the_public_call(void) {
    int saved = capture_begin();
    assert_true(tm_option_set("leaks", "on") == -1 && errno == EINVAL);
    assert_contains(capture_end(saved), "only read at start-up");
    assert_false(tm_option(leaks));
}

static void trimming_no_heap_trims_the_process(void) {
    tm_free(tm_malloc(MIB));
    assert_true(tm_heap_trim(NULL) > MIB / 2);
}

static void limit_no_heap(void *heap) { tm_heap_set_limit(heap, MIB); }

static void push_without_a_destructor(void *node) { tm_queue_push(tm_queue_create(), node, NULL); }

static void rewind_forward(void *region) {
    tm_region_mark before = tm_region_get_mark(region);
    assert_true(tm_region_add_cleanup(region, tm_free, NULL));
    tm_region_mark after = tm_region_get_mark(region);
    tm_region_rewind(region, before);
    tm_region_rewind(region, after);
}

static void make_immortal(void *object) { tm_rc_make_immortal(object); }

static void share(void *object) { (void)!tm_rc_share(object); }

static void release_with_close(void *close) {
    static tm_rc_type type = {.name = "dying", .size = 8};
    type.close = (void (*)(void *))close;
    tm_rc_release(tm_rc_new(&type));
}

static void refer_weakly(void *object) { (void)!tm_rc_weak_new(object); }

static void rare_misuse_is_named(void) {
    static tm_queue_node node;
    assert_aborts(limit_no_heap, NULL, "needs a separate heap");
    assert_aborts(push_without_a_destructor, &node, "the destructor of queue node");
    assert_aborts(rewind_forward, tm_region_create(), "rewound past this mark");
    assert_aborts(release_with_close, (void *)make_immortal, "close kept a reference");
    assert_aborts(release_with_close, (void *)share, "sharing after the count reached zero");
    assert_aborts(refer_weakly, memory + 64, "not a counted object");
}

static void allocate_in_pool(void *pool) { (void)!tm_pool_alloc(pool, 100); }

static void a_free_blocks_tag_is_checked_before_it_is_used(void) {
    tm_pool *pool = new_pool();
    char *volatile block = tm_pool_alloc(pool, 100); /* or the compiler may drop the overflow */
    memset(block + tm_block_usable(block), 'A', TM_TAG_BYTES);
    assert_aborts(allocate_in_pool, pool, "smashed boundary tag");
}

static void a_background_thread_that_cannot_start_is_reported(void) {
    skip_if(UNDER_TSAN || UNDER_ASAN, "a sanitizer needs address space");
    ordinary_calls(1);
    struct rlimit usual;
    getrlimit(RLIMIT_AS, &usual);
    int saved = capture_begin();
    setrlimit(RLIMIT_AS, &(struct rlimit){MIB, usual.rlim_max});
    bool limited = !tm_os_map(MIB, 1, 0, false);
    int result = tm_option_set("background", "on");
    setrlimit(RLIMIT_AS, &usual);
    const char *errors = capture_end(saved);
    skip_if(!limited, "RLIMIT_AS has no effect here");
    assert_int_equal(result, -1);
    assert_contains(errors, "cannot start the background thread");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_footer_that_leads_out_of_the_pool_is_not_followed),
        ISOLATED(a_link_to_the_wrong_free_block_is_caught),
        ISOLATED(the_longest_text_is_1023_bytes),
        ISOLATED(huge_pages_are_asked_for_only_by_the_option),
        ISOLATED(the_librarys_threads_take_none_of_the_programs_signals),
        ISOLATED(a_counted_objects_block_cannot_be_freed),
        ISOLATED(a_huge_block_that_moves_stays_in_its_heap),
        ISOLATED(a_cache_keeps_to_its_option),
        ISOLATED(a_slab_catches_a_double_free_that_the_mark_missed),
        ISOLATED(a_slab_that_could_not_be_dissolved_is_tried_again),
        ISOLATED(calloc_does_not_touch_a_reused_mapping),
        ISOLATED(a_page_that_is_used_again_is_no_longer_old),
        ISOLATED(growth_starts_no_sweep_if_the_delay_is_never),
        ISOLATED(a_charge_that_the_parent_refuses_is_taken_back),
        ISOLATED(an_ending_thread_empties_its_cache),
        ISOLATED(a_childs_cache_does_not_count_as_vanished),
        ISOLATED(a_heap_in_a_block_leaves_that_blocks_first_granule),
        ISOLATED(a_flood_of_nodes_does_not_starve_blocks),
        ISOLATED(a_weak_reference_to_an_immortal_object_stays_good),
        ISOLATED(alignment_holds_for_a_size_that_is_no_multiple_of_it),
        ISOLATED(a_close_in_a_cycle_may_refer_to_its_object_for_a_moment),
        ISOLATED(an_ending_thread_loses_its_budget),
        ISOLATED(bad_options_are_refused_through_the_public_call),
        ISOLATED(trimming_no_heap_trims_the_process),
        ISOLATED(rare_misuse_is_named),
        ISOLATED(a_free_blocks_tag_is_checked_before_it_is_used),
        ISOLATED(a_background_thread_that_cannot_start_is_reported),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
