/* test_misuse.c: the second lines of defence, and misuse so rare that no other test commits it. */
#include "heap_tools.h"

#include "rc/object.h"
#include "tmmalloc/heap.h"
#include "tmmalloc/pool.h"
#include "tmmalloc/queue.h"
#include "tmmalloc/rc.h"
#include "tmmalloc/region.h"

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

static void allocate_in_pool(void *pool) { (void)!tm_pool_alloc(pool, 100); }

static void a_free_blocks_tag_is_checked_before_it_is_used(void) {
    tm_pool *pool = new_pool();
    char *volatile block = tm_pool_alloc(pool, 100); /* or the compiler may drop the overflow */
    memset(block + tm_block_usable(block), 'A', TM_TAG_BYTES);
    assert_aborts(allocate_in_pool, pool, "smashed boundary tag");
}

static void a_counted_objects_block_cannot_be_freed(void) {
    static tm_rc_type type = {.name = "pair", .size = 24};
    assert_aborts(tm_free, tm_rc_header(tm_rc_new(&type)), "invalid pointer");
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

static void give_in_one_batch(void *blocks) { tm_arena_give(blocks, 3); }

static void a_run_of_pool_blocks_still_shows_a_second_free(void) {
    skip_if(TM_ANNOTATED, "a memory checker hides the tags");
    set_option("thread_cache", "0");
    char **blocks = (char **)gather(3000, 50).blocks;
    assert_ptr_equal(blocks[40] + tm_block_size(blocks[40]), blocks[41]);
    assert_aborts(give_in_one_batch, (void *[]){blocks[40], blocks[41], blocks[41]}, "double free");
    assert_aborts(give_in_one_batch, (void *[]){blocks[41], blocks[40], blocks[41]}, "double free");
    assert_int_equal(tm_arena_give((void *[]){blocks[41], blocks[40], blocks[42]}, 3), 0);
    assert_true(tm_verify(NULL));
    for (size_t i = 40; i < 43; i++)
        assert_aborts(tm_free, blocks[i], "double free");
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

static void free_twice(void *block) {
    tm_free(block);
    tm_free(block);
}

static void free_inside(void *block) { tm_free((char *)block + 16); }

/* Hot classes take the inline paths, aligned ones come from slabs, and the first large blocks are
 * exposed. */
static void every_kind_of_block_shows_a_second_or_an_inner_free(void) {
    skip_if(TM_ANNOTATED, "a memory checker catches it first");
    for (size_t size = 48; size <= 48 * MIB; size *= 4) {
        for (size_t alignment = 16; alignment <= 4 * KIB; alignment *= 256) {
            for (int turn = 0; turn<2000; turn += size> MIB ? 999 : 1) {
                void *block = tm_aligned_alloc(alignment, size);
                if (turn % 1998 == 0) {
                    memset(block, 0, 32);
                    assert_aborts(free_twice, block, "double free");
                    assert_aborts(free_inside, block, "invalid pointer");
                }
                tm_free(block);
            }
        }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_footer_that_leads_out_of_the_pool_is_not_followed),
        ISOLATED(a_link_to_the_wrong_free_block_is_caught),
        ISOLATED(a_free_blocks_tag_is_checked_before_it_is_used),
        ISOLATED(a_counted_objects_block_cannot_be_freed),
        ISOLATED(a_run_of_pool_blocks_still_shows_a_second_free),
        ISOLATED(a_slab_catches_a_double_free_that_the_mark_missed),
        ISOLATED(rare_misuse_is_named),
        ISOLATED(every_kind_of_block_shows_a_second_or_an_inner_free),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
