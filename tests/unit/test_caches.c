/* test_caches.c: magazines and depots: what they spare the arenas, and what they may hold. */
#include "heap_tools.h"

static void a_cache_keeps_to_its_option(void) {
    set_option("thread_cache", "16K");
    for (size_t size = 64; size <= 1024; size += 64)
        dismiss(gather(size, 2000));
    assert_in_range(stats_of(NULL).cached_bytes, 0, 16 * KIB);
}

static size_t capacity_for(size_t size) {
    unsigned c = tm_class_of(size);
    return (size_t)(tm_self.cache->ends[c] - tm_self.cache->magazines[c].slots);
}

static void a_later_class_gets_its_share_of_a_full_cache(void) {
    skip_if(TM_ANNOTATED, "red zones change the classes");
    set_option("thread_cache", "256K");
    ordinary_calls(1);
    tm_self.nested = true; /* no chores, so no aging, which would free capacity too */
    for (int turn = 0; turn < 20; turn++)
        dismiss(gather(512, 2000));
    assert_in_range(capacity_for(512) * 512, 192 * KIB, 256 * KIB);
    for (int turn = 0; turn < 20; turn++)
        dismiss(gather(8192, 200));
    assert_in_range(capacity_for(8192) * 8192, 64 * KIB, 256 * KIB);
    assert_true(tm_verify(NULL));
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

/* Blocks that one thread allocates and another frees, a parcel at a time. */
enum { PARCEL = 256, ROUNDS = 40 };

static struct parcel {
    size_t size, rounds;
    size_t *blocks[PARCEL];
    sem_t full, empty;
} parcels[3];

static void *consume(void *argument) {
    struct parcel *parcel = argument;
    for (size_t round = 0; round < parcel->rounds; round++) {
        wait_for(&parcel->full);
        for (size_t i = 0; i < PARCEL; i++) {
            size_t *block = parcel->blocks[i];
            assert_int_equal(block[0], (uintptr_t)&parcel->blocks[i]);
            assert_int_equal(block[parcel->size / sizeof *block - 1], round);
            tm_free(block);
        }
        sem_post(&parcel->empty);
    }
    return NULL;
}

/* A block that was handed out twice would get two owners' words. */
static void produce(struct parcel *parcel, size_t round) {
    for (size_t i = 0; i < PARCEL; i++) {
        size_t *block = parcel->blocks[i] = tm_malloc(parcel->size);
        block[0] = (uintptr_t)&parcel->blocks[i];
        block[parcel->size / sizeof *block - 1] = round;
    }
    sem_post(&parcel->full);
    wait_for(&parcel->empty);
}

static pthread_t start_consumer(struct parcel *parcel, size_t size, size_t rounds) {
    *parcel = (struct parcel){.size = size, .rounds = rounds};
    sem_init(&parcel->full, 0, 0);
    sem_init(&parcel->empty, 0, 0);
    return start_thread(consume, parcel);
}

static const size_t handed_sizes[] = {32, 800, 3000, 20000};

/* Blocks that the arenas have given out, to the program or to caches. */
static size_t bytes_out(void) {
    size_t out = 0;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++)
        out += tm_read(&tm_heap_arena(&tm_process_heap, i)->used);
    return out;
}

/* Hand parcels over until one is freed without a block of it reaching an arena, although the
 * consumer alone may not keep that much. The consumer is left waiting. */
static struct parcel *hand_over_until_depots_serve(size_t size) {
    struct parcel *parcel = &parcels[0];
    set_option("thread_cache", "256K");
    pthread_detach(start_consumer(parcel, size, SIZE_MAX));
    for (size_t round = 0, quiet = 0; quiet < 4; round++) {
        assert_in_range(round, 0, 2000);
        size_t before = bytes_out();
        produce(parcel, round);
        quiet = bytes_out() == before && before >= PARCEL * size ? quiet + 1 : 0;
    }
    return parcel;
}

static size_t size_tried;

static void free_again(void *block) { tm_free(block); }
static void resize_again(void *block) { (void)!tm_realloc(block, size_tried + 1); }

static void hand_over_and_free_again(void) {
    struct parcel *parcel = hand_over_until_depots_serve(size_tried);
    assert_true(tm_verify(NULL));
    assert_int_equal(stats_of(NULL).live_blocks, 0);
    for (size_t i = 0; i < PARCEL; i += PARCEL / 5) {
        assert_aborts(free_again, parcel->blocks[i], "double free");
        assert_aborts(resize_again, parcel->blocks[i], "double free");
    }
}

static void handed_blocks_go_round_and_still_show_a_second_free(void) {
    for (size_t i = 0; i < 3; i++) {
        size_tried = handed_sizes[i];
        assert_int_equal(status_of_child(hand_over_and_free_again), 0);
    }
}

static void trimming_empties_the_depots(void) {
    hand_over_until_depots_serve(3000);
    tm_trim();
    assert_in_range(stats_of(NULL).cached_bytes, 0, 256 * KIB);
}

static void depots_give_up_what_nobody_needs(void) {
    hand_over_until_depots_serve(3000);
    while (stats_of(NULL).cached_bytes > 260 * KIB) { /* fails only by never ending */
        ordinary_calls(5000);
        tm_os_sleep_ms(5);
    }
}

static atomic_uint producers; /* still at work; it orders nothing */

static void *produce_every_size(void *argument) {
    struct parcel *parcel = argument;
    for (size_t i = 0; i < COUNT_OF(handed_sizes); i++) {
        pthread_t consumer = start_consumer(parcel, handed_sizes[i], ROUNDS);
        for (size_t round = 0; round < ROUNDS; round++)
            produce(parcel, round);
        join_thread(consumer);
    }
    producers--;
    return NULL;
}

/* The child may find any depot locked for good. */
static void use_every_size(void) {
    void *blocks[PARCEL / 4];
    for (size_t turn = 0; turn < 8 * COUNT_OF(handed_sizes); turn++) {
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            assert_non_null(blocks[i] = tm_malloc(handed_sizes[turn / 8]));
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            tm_free(blocks[i]);
    }
    tm_trim();
}

static void hand_offs_survive_trimming_and_forking(void) {
    pthread_t threads[COUNT_OF(parcels)];
    producers = COUNT_OF(parcels);
    for (size_t i = 0; i < COUNT_OF(parcels); i++)
        threads[i] = start_thread(produce_every_size, &parcels[i]);
    for (size_t turn = 0; producers; turn++) {
        tm_os_sleep_ms(2);
        if (turn % 4 || UNDER_TSAN) /* whose own locks a fork may leave held */
            tm_trim();
        else
            assert_int_equal(status_of_child(use_every_size), 0);
    }
    for (size_t i = 0; i < COUNT_OF(parcels); i++)
        join_thread(threads[i]);
    tm_trim();
    assert_true(tm_verify(NULL));
    assert_int_equal(stats_of(NULL).live_blocks + stats_of(NULL).cached_blocks, 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_cache_keeps_to_its_option),
        ISOLATED(a_later_class_gets_its_share_of_a_full_cache),
        ISOLATED(an_ending_thread_empties_its_cache),
        ISOLATED(a_childs_cache_does_not_count_as_vanished),
        ISOLATED(handed_blocks_go_round_and_still_show_a_second_free),
        ISOLATED(trimming_empties_the_depots),
        ISOLATED(depots_give_up_what_nobody_needs),
        ISOLATED(hand_offs_survive_trimming_and_forking),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
