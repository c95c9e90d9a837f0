/* graph.h: a snapshot of the live counted objects, and what keeps each alive.
 *
 * This is trial deletion, on a copy of the counts: take away the references that objects hold, and
 * whatever still has a count is held from outside. No object is written to. An object that the walk
 * misses counts as outside, so a mistake can only keep something alive. */
#ifndef TM_RC_GRAPH_H
#define TM_RC_GRAPH_H

#include "rc/object.h"

/* Visit each live object in the process. bytes is the size of its block. */
typedef void tm_rc_visitor(void *object, const struct tm_rc_shape *shape, size_t bytes,
                           void *context);
void tm_rc_each_object(tm_rc_visitor *visit, void *context);

enum tm_rc_keeper {
    TM_RC_KEPT_BY_CYCLE,
    TM_RC_KEPT_BY_PROGRAM,
    TM_RC_KEPT_FOR_GOOD, /* immortal, or reached from an object that is */
};

/* Nodes are numbered from 1, and 0 is none. */
struct tm_rc_node {
    void *object;
    uint32_t same_bucket; /* the next node in the hash table */
    uint32_t outside;     /* references that no live object holds */
    uint32_t scratch;     /* 0 after tm_rc_graph_make(), for the caller */
    uint16_t type;
    uint8_t keeper;
};

struct tm_rc_graph {
    struct tm_rc_node *nodes;
    uint32_t *buckets;
    size_t count, room, bucket_mask;
};

/* False if there is no memory. */
bool tm_rc_graph_make(struct tm_rc_graph *graph);
void tm_rc_graph_free(struct tm_rc_graph *graph);

/* The next node that a node refers to, or 0 at the end. */
uint32_t tm_rc_graph_next(const struct tm_rc_graph *graph, uint32_t node,
                          struct tm_rc_cursor *cursor);

#endif
