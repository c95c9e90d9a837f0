/* cycles.c: freeing the objects that only cycles keep alive.
 *
 * They all become closing at once, keeping their counts. So weak references to them are dead before
 * any close runs, a close may release its own fields, and a count that is left when all references
 * have been released shows that a close kept one. */
#include "rc/cascade.h"
#include "rc/check.h"
#include "rc/graph.h"

#include <errno.h>

/* Move the garbage to nodes[0] and up, and return how much there is. */
static size_t condemn(struct tm_rc_graph *graph) {
    size_t count = 0;
    for (size_t node = 1; node <= graph->count; node++) {
        if (graph->nodes[node].keeper != TM_RC_KEPT_BY_CYCLE)
            continue;
        struct tm_rc_header *header = tm_rc_header(graph->nodes[node].object);
        uint32_t references = TM_RC_GET(header->count) % TM_RC_ATOMIC;
        if (references >= TM_RC_SPAN)
            tm_rc_fault("too many references for collection to object", header + 1);
        TM_RC_SET(header->count, TM_RC_CLOSING + references);
        graph->nodes[count++] = graph->nodes[node];
    }
    return count;
}

static void destroy(const struct tm_rc_node *garbage, size_t count) {
    struct tm_cascade cascade = {0};
    tm_rc_self.running = &cascade;
    for (size_t i = 0; i < count; i++)
        if (tm_rc_shape_at(garbage[i].type)->close)
            tm_rc_shape_at(garbage[i].type)->close(garbage[i].object);
    for (size_t i = 0; i < count; i++)
        tm_cascade_release_refs(&cascade, garbage[i].object);
    tm_cascade_run(&cascade, SIZE_MAX); /* what the closes released may refer to the garbage */
    for (size_t i = 0; i < count; i++)
        tm_cascade_finish(&cascade, garbage[i].object);
    tm_cascade_run(&cascade, SIZE_MAX);
    tm_rc_self.running = NULL;
}

size_t tm_rc_collect_cycles(void) {
    if (tm_rc_self.running) {
        errno = EBUSY;
        return 0;
    }
    tm_rc_drain(SIZE_MAX);
    struct tm_rc_graph graph;
    if (!tm_rc_graph_make(&graph)) {
        errno = ENOMEM;
        return 0;
    }
    size_t count = condemn(&graph);
    destroy(graph.nodes, count);
    tm_rc_graph_free(&graph);
    return count;
}
