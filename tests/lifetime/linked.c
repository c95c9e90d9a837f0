/* What only a dynamically linked program shows: that libc's malloc follows a route, and that the
 * inline epoch functions share their state with the library that the calls bind to. */
#include <tmmalloc/epoch.h>
#include <tmmalloc/heap.h>
#include <tmmalloc/stats.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

static size_t live_blocks(tm_heap *heap) {
    tm_stats stats;
    tm_get_stats(heap, &stats, sizeof stats);
    return stats.live_blocks;
}

static void collect(void) {
    for (int i = 0; i < 10; i++)
        tm_epoch_collect(100);
}

int main(void) {
    tm_heap *heap = tm_heap_create();
    tm_heap_set_limit(heap, 1 << 20);
    tm_heap *before = tm_heap_route(heap);
    char *text = strdup("routed");
    void *refused = malloc(2 << 20);
    assert(!refused && errno == ENOMEM);
    tm_heap_route(before);
    free(strdup("not routed"));
    assert(live_blocks(heap) == 1);

    tm_epoch_enter();
    tm_epoch_leave();
    tm_epoch_enter(); /* a thread's second section is the first inline one */
    bool retired = tm_epoch_retire(text);
    collect();
    assert(retired && live_blocks(heap) == 1);
    tm_epoch_leave();
    tm_epoch_enter(); /* too late to hold it back */
    collect();
    assert(live_blocks(heap) == 0);
    tm_epoch_leave();
    tm_heap_destroy(heap);
}
