/* rc_model.h: build the graph that a stream spells, with weak edges and cycles, beside a model of
 * reachability.
 *
 * The model knows the edges by number and never reads a count. Counting must keep exactly what a
 * root or a cycle reaches, and a collection exactly what a root reaches. */
#ifndef TM_TESTS_RC_MODEL_H
#define TM_TESTS_RC_MODEL_H

#include "rc/report.h"
#include "stream.h"
#include "tmmalloc/rc.h"

#include <string.h>

enum { MOST = 400, ROOTS = 12, EDGES = 10, NONE = -1 };

struct vertex {
    int id;
    tm_rc_weak *weak;
    struct vertex *edges[EDGES];
};

static struct model {
    struct vertex *object;
    int edges[EDGES], edge_count, weak, closes;
    bool alive;
} model[MOST];

static int roots[ROOTS], made;
static struct stream *choices;
static tm_queue *queue;

static int below(int limit) { return (int)next_below(choices, (size_t)limit); }

static void close_vertex(void *object) {
    struct vertex *vertex = object;
    model[vertex->id].closes++;
    for (int i = 0; i < model[vertex->id].edge_count; i++) /* still readable, also in a cycle */
        if (vertex->edges[i])
            REQUIRE(vertex->edges[i]->id == model[vertex->id].edges[i]);
    if (vertex->id % 3 == 0) {
        tm_rc_release(vertex->edges[0]);
        vertex->edges[0] = NULL;
    }
    tm_rc_weak_release(vertex->weak);
}

static bool next_edge(void *object, size_t *cursor, void **ref) {
    if (*cursor == EDGES)
        return false;
    *ref = ((struct vertex *)object)->edges[(*cursor)++];
    return true;
}

static const size_t refs[] = {offsetof(struct vertex, edges[0]), offsetof(struct vertex, edges[1]),
                              offsetof(struct vertex, edges[2])};
#define FIELDS(count) .size = sizeof(struct vertex), .refs = refs, .ref_count = count
static tm_rc_type types[] = {
    {FIELDS(1)},
    {FIELDS(2)},
    {FIELDS(3)},
    {FIELDS(2), .close = close_vertex},
    {FIELDS(3), .close = close_vertex, .flags = TM_RC_WEAK, .alignment = 32},
    {FIELDS(0), .close = close_vertex, .flags = TM_RC_WEAK, .next_ref = next_edge},
    {.size = offsetof(struct vertex, edges),
     .close = close_vertex,
     .item_size = sizeof(void *),
     .flags = TM_RC_WEAK | TM_RC_REF_ITEMS},
};
static tm_rc_type *type_of[MOST];

static int make(void) {
    tm_rc_type *type = type_of[made] = &types[below(sizeof types / sizeof *types)];
    struct model *vertex = &model[made];
    *vertex = (struct model){.weak = NONE, .alive = true};
    vertex->object = type->item_size ? tm_rc_new_array(type, EDGES) : tm_rc_new(type);
    vertex->object->id = made;
    vertex->edge_count = type->ref_count ? (int)type->ref_count : EDGES;
    memset(vertex->edges, NONE, sizeof vertex->edges);
    return made++;
}

static struct vertex *object_of(int id) { return id == NONE ? NULL : model[id].object; }

static void release_somehow(void *object) {
    int way = below(4);
    tm_rc_set_budget(way == 0 ? 1 + (size_t)below(3) : 0);
    if (way == 1)
        tm_rc_release_later(object);
    else if (way == 2)
        tm_rc_release_to(queue, object);
    else
        tm_rc_release(object);
}

static void set_root(int root, int id) {
    struct vertex *old = object_of(roots[root]);
    roots[root] = id;
    release_somehow(old);
}

/* With by_cycles, whatever a live vertex refers to is held; without, only what a root reaches. */
static size_t bury_in_model(bool by_cycles) {
    size_t buried = 0;
    for (bool again = true; again;) {
        bool held[MOST] = {0};
        for (int root = 0; root < ROOTS; root++)
            if (roots[root] != NONE)
                held[roots[root]] = true;
        for (bool grew = true; grew;) {
            grew = false;
            for (int id = 0; id < made; id++)
                for (int i = 0; (by_cycles ? model[id].alive : held[id]) && i < EDGES; i++)
                    if (model[id].edges[i] != NONE && !held[model[id].edges[i]])
                        grew = held[model[id].edges[i]] = true;
        }
        again = false;
        for (int id = 0; id < made; id++) {
            if (model[id].alive && !held[id]) {
                model[id].alive = false;
                again = true;
                buried++;
            }
        }
    }
    return buried;
}

static void subtract_objects(const char *name, size_t objects, size_t bytes, void *total) {
    (void)name, (void)bytes;
    *(size_t *)total -= objects;
}

static void compare(void) {
    size_t counts[MOST] = {0}, alive = 0;
    for (int root = 0; root < ROOTS; root++)
        if (roots[root] != NONE)
            counts[roots[root]]++;
    for (int id = 0; id < made; id++)
        for (int i = 0; model[id].alive && i < EDGES; i++)
            if (model[id].edges[i] != NONE)
                counts[model[id].edges[i]]++;
    for (int id = 0; id < made; id++) {
        REQUIRE(model[id].closes == (!model[id].alive && type_of[id]->close));
        if (!model[id].alive)
            continue;
        alive++;
        REQUIRE(tm_rc_count(model[id].object) == counts[id]);
        int weak = model[id].weak;
        TM_RC_SCOPED void *target = tm_rc_weak_upgrade(model[id].object->weak);
        REQUIRE(target == (weak != NONE && model[weak].alive ? model[weak].object : NULL));
    }
    tm_rc_each_type(subtract_objects, &alive);
    REQUIRE(alive == 0);
}

static void settle(bool collect) {
    while (tm_rc_drain(1 + (size_t)below(5)) + tm_queue_drain(queue, 1 + (size_t)below(5)))
        continue;
    bury_in_model(true);
    if (collect)
        REQUIRE(tm_rc_collect_cycles() == bury_in_model(false));
    compare();
}

static void change_something(void) {
    int root = below(ROOTS), from = roots[below(ROOTS)], to = roots[below(ROOTS)], what = below(20);
    if (from == NONE || what < 4) {
        set_root(root, make());
        return;
    }
    struct model *vertex = &model[from];
    int edge = below(vertex->edge_count);
    if (what < 13) {
        struct vertex *old = vertex->object->edges[edge];
        vertex->object->edges[edge] = tm_rc_retain(object_of(vertex->edges[edge] = to));
        release_somehow(old);
    } else if (what < 15) {
        tm_rc_retain(object_of(vertex->edges[edge]));
        set_root(root, vertex->edges[edge]);
    } else if (what < 18 && to != NONE && type_of[from]->close && type_of[to]->flags) {
        tm_rc_weak_release(vertex->object->weak);
        vertex->object->weak = tm_rc_weak_new(object_of(vertex->weak = to));
    } else if (what == 18) {
        REQUIRE(tm_rc_share(vertex->object) == 0);
    } else if (what == 19) {
        settle(below(4) == 0);
    }
}

static void rc_model_run(struct stream *stream) {
    choices = stream;
    queue = tm_queue_create();
    made = 0;
    memset(roots, NONE, sizeof roots);
    while (stream->left && made < MOST)
        change_something();
    for (int root = 0; root < ROOTS; root++)
        set_root(root, NONE);
    settle(true);
    tm_queue_destroy(queue);
}

#endif
