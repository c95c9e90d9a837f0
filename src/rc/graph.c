/* graph.c: the snapshot of graph.h. */
#include "rc/graph.h"

#include "heap/alloc.h"
#include "heap/arena/walk.h"

struct visit {
    tm_rc_visitor *visit;
    void *context;
};

/* Another thread may be making or freeing the object, so nothing in the block is taken on trust. */
static bool visit_block(const struct tm_live *live, void *context) {
    const struct visit *visit = context;
    const struct tm_rc_shape *shape = tm_rc_shape_in(live->block);
    if (shape && shape->bytes <= live->usable) {
        char *object = live->block + shape->lead;
        if (tm_rc_is_alive(TM_RC_GET(tm_rc_header(object)->count)))
            visit->visit(object, shape, live->usable, visit->context);
    }
    return true;
}

void tm_rc_each_object(tm_rc_visitor *visit, void *context) {
    if (tm_rc_shape_count())
        tm_walk_live(&tm_process_heap, true, visit_block, &(struct visit){visit, context});
}

/* Neighbours in memory stay neighbours in the table, which spares most cache misses. */
static uint32_t *bucket_of(const struct tm_rc_graph *graph, const void *object) {
    size_t address = (uintptr_t)object, scatter = (address >> 12) * 0x9E3779B1U >> 7;
    return &graph->buckets[(address / 16 + scatter) & graph->bucket_mask];
}

uint32_t tm_rc_graph_next(const struct tm_rc_graph *graph, uint32_t node,
                          struct tm_rc_cursor *cursor) {
    const struct tm_rc_node *from = &graph->nodes[node];
    for (void *ref; tm_rc_next_ref(from->object, tm_rc_shape_at(from->type), cursor, &ref);)
        for (uint32_t to = ref ? *bucket_of(graph, ref) : 0; to; to = graph->nodes[to].same_bucket)
            if (graph->nodes[to].object == ref)
                return to;
    return 0;
}

static void count_object(void *object, const struct tm_rc_shape *shape, size_t bytes, void *room) {
    (void)object, (void)shape, (void)bytes;
    ++*(size_t *)room;
}

static void add_node(void *object, const struct tm_rc_shape *shape, size_t bytes, void *context) {
    (void)bytes;
    struct tm_rc_graph *graph = context;
    if (graph->count == graph->room)
        return;
    uint32_t *bucket = bucket_of(graph, object);
    graph->nodes[++graph->count] =
        (struct tm_rc_node){.object = object,
                            .same_bucket = *bucket,
                            .outside = TM_RC_GET(tm_rc_header(object)->count) % TM_RC_ATOMIC,
                            .type = shape->index};
    *bucket = (uint32_t)graph->count;
}

/* Give keeper to root and to all that it reaches and that has none. The stack is in scratch. */
static void spread(struct tm_rc_graph *graph, uint32_t root, enum tm_rc_keeper keeper) {
    struct tm_rc_node *nodes = graph->nodes;
    if (nodes[root].keeper != TM_RC_KEPT_BY_CYCLE)
        return;
    nodes[root].keeper = (uint8_t)keeper;
    for (uint32_t top = root; top;) {
        uint32_t from = top;
        top = nodes[from].scratch;
        nodes[from].scratch = 0;
        struct tm_rc_cursor cursor = {0};
        for (uint32_t to; (to = tm_rc_graph_next(graph, from, &cursor));) {
            if (nodes[to].keeper == TM_RC_KEPT_BY_CYCLE) {
                nodes[to].keeper = (uint8_t)keeper;
                nodes[to].scratch = top;
                top = to;
            }
        }
    }
}

static void find_keepers(struct tm_rc_graph *graph) {
    for (uint32_t node = 1; node <= graph->count; node++) {
        struct tm_rc_cursor cursor = {0};
        for (uint32_t to; (to = tm_rc_graph_next(graph, node, &cursor));)
            graph->nodes[to].outside--;
        if (tm_rc_is_stuck(TM_RC_GET(tm_rc_header(graph->nodes[node].object)->count)))
            spread(graph, node, TM_RC_KEPT_FOR_GOOD);
    }
    for (uint32_t node = 1; node <= graph->count; node++)
        if (graph->nodes[node].outside)
            spread(graph, node, TM_RC_KEPT_BY_PROGRAM);
}

bool tm_rc_graph_make(struct tm_rc_graph *graph) {
    *graph = (struct tm_rc_graph){0};
    tm_rc_each_object(count_object, &graph->room);
    if (!graph->room)
        return true;
    if (graph->room >= tm_min(UINT32_MAX, SIZE_MAX / 2 / sizeof *graph->nodes))
        return false;
    size_t buckets = (size_t)2 << tm_log2(graph->room), nodes = graph->room + 1;
    graph->nodes = tm_alloc(&tm_process_heap, nodes * sizeof *graph->nodes + buckets * 4,
                            TM_ALIGNMENT, TM_INTERNAL, true);
    if (!graph->nodes)
        return false;
    graph->buckets = (uint32_t *)(graph->nodes + nodes);
    graph->bucket_mask = buckets - 1;
    tm_rc_each_object(add_node, graph);
    find_keepers(graph);
    return true;
}

void tm_rc_graph_free(struct tm_rc_graph *graph) {
    if (graph->nodes)
        tm_release(graph->nodes);
}
