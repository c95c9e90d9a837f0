/* old_inlines.c: what the inline functions of release 0.1 have compiled into programs, where types
 * do not say it. It must keep working unchanged while the soname stays. */
#include <assert.h>
#include <stdint.h>

#include <tmmalloc/epoch.h>
#include <tmmalloc/object_pool.h>
#include <tmmalloc/rc.h>
#include <tmmalloc/region.h>

static void count_is_8_bytes_before_the_object(void) {
    char *object = tm_rc_new_bytes(1);
    int32_t *count = (int32_t *)(object - 8);
    assert(*count == 1);
    *count = 5;
    assert(tm_rc_count(object) == 5);
    assert(tm_rc_share(object) == 0 && *count <= 0);
}

static void region_starts_with_its_room(void) {
    tm_region *region = tm_region_create();
    char *first = tm_region_alloc_slowly(region, 16, 16);
    char **room = (char **)region;
    assert(room[0] == first + 16 && room[1] >= room[0] + 32 && (uintptr_t)room[1] % 16 == 0);
    room[0] += 16;
    tm_region_mark mark = tm_region_get_mark(region);
    room[0] += 16;
    tm_region_rewind(region, mark);
    assert(room[0] == first + 32);
}

static void object_pool_starts_with_its_lanes(void) {
    tm_object_pool *pool = tm_object_pool_create(NULL, 16, 16, 0);
    void **object = tm_object_pool_alloc_slowly(pool), **lanes = (void **)pool;
    size_t *top = (size_t *)(lanes + 8);
    *top = (*top + 1) % 8;
    *object = lanes[*top];
    lanes[*top] = object;
    assert(tm_object_pool_alloc(pool) == object);
}

static size_t readers(void) {
    tm_epoch_stats stats;
    tm_epoch_get_stats(&stats, sizeof stats);
    return stats.readers;
}

static void reader_enters_by_storing_the_clock(void) {
    assert(*tm_epoch_self.word != 0);
    tm_epoch_enter_slowly();
    tm_epoch_leave();
    if (*tm_epoch_self.word != 0)
        return; /* no membarrier(2) here, so every section goes to the library */
    assert(tm_epoch_clock.now & 1);
    *tm_epoch_self.word = tm_epoch_clock.now;
    tm_epoch_self.nested++;
    tm_epoch_leave();
    assert(readers() == 1);
    *tm_epoch_self.word = 0;
    assert(readers() == 0);
}

int main(void) {
    count_is_8_bytes_before_the_object();
    region_starts_with_its_room();
    object_pool_starts_with_its_lanes();
    reader_enters_by_storing_the_clock();
}
