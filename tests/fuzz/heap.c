/* heap.c: fuzz the process heap against its model, with and without a limit.
 * The heap outlives an input, but each one finds it empty, trimmed and with the same options. */
#include "../models/heap_model.h"
#include "target.h"

static void fuzz(struct stream *stream) {
    static const char *const limits[] = {"none", "none", "1M", "6M"};
    unsigned limit = next_byte(stream) % 4;
    REQUIRE(tm_option_set("limit", limits[limit]) == 0 && tm_option_set("purge_delay", "1h") == 0 &&
            tm_option_set("mmap_threshold", "1M") == 0 && tm_option_set("thread_cache", "4M") == 0);
    heap_model_run(&(struct heap_model){.stream = stream, .may_fail = limit >= 2});
    tm_trim();
    REQUIRE(tm_read(&tm_process_heap.account.committed) <= TM_MIB);
}
