/* test_rc_corners.c: rare paths of queues and counted objects, which random operations seldom
 * reach.
 */
#include "heap_tools.h"

#include "tmmalloc/queue.h"
#include "tmmalloc/rc.h"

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

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_flood_of_nodes_does_not_starve_blocks),
        ISOLATED(a_weak_reference_to_an_immortal_object_stays_good),
        ISOLATED(alignment_holds_for_a_size_that_is_no_multiple_of_it),
        ISOLATED(a_close_in_a_cycle_may_refer_to_its_object_for_a_moment),
        ISOLATED(an_ending_thread_loses_its_budget),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
