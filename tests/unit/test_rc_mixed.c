/* test_rc_mixed.c: every feature of counted objects at once, in seeded histories, beside a model.
 *
 * The program is one thread at a time, and keeps the contracts. A queue's worker runs beside it.
 * Nothing that the model can reach is ever closed, and in the end everything is, exactly once.
 * TM_RC_SEEDS=N in the environment runs more histories. */
#include "../models/stream.h"
#include "isolated.h"
#include "rc_nodes.h"
#include "tmmalloc/epoch.h"
#include "tmmalloc/heap.h"

enum { MOST = 300, ROOTS = 10, EDGES = 3, NONE = 0 };

struct vertex {
    size_t id;
    uintptr_t edges[EDGES];
};

static struct model {
    struct vertex *object;
    size_t edges[EDGES];
    tm_rc_weak *weak;
    _Atomic int closes;
    bool is_shared;
    bool is_given; /* to a queue, unshared: the program may not come near it again */
} model[MOST + 1];

typedef struct {
    bool has[MOST + 1];
} set;

static size_t roots[ROOTS], kept[MOST], made, keeps;
static struct stream choices;
static tm_queue *by_worker, *by_hand;
static tm_heap *routed;
static _Thread_local bool is_the_program;

static size_t below(size_t limit) { return next_below(&choices, limit); }

static void add_reach(set *reach, size_t id) { /* NOLINT(misc-no-recursion): MOST deep at most */
    if (id == NONE || reach->has[id])
        return;
    reach->has[id] = true;
    for (size_t i = 0; i < EDGES; i++)
        add_reach(reach, model[id].edges[i]);
}

static set reach_of(size_t id) {
    set reach = {0};
    add_reach(&reach, id);
    return reach;
}

static set reachable(void) {
    set reach = {0};
    for (size_t root = 0; root < ROOTS; root++)
        add_reach(&reach, roots[root]);
    for (size_t i = 0; i < keeps; i++)
        add_reach(&reach, kept[i]);
    return reach;
}

static bool may_take(size_t id) {
    set reach = reach_of(id);
    for (size_t other = 1; other <= made; other++)
        if (reach.has[other] && model[other].is_given)
            return false;
    return id != NONE;
}

static void check_the_living(void) {
    set reach = reachable();
    for (size_t id = 1; id <= made; id++)
        REQUIRE(!reach.has[id] || (!model[id].closes && model[id].object->id == id));
}

/* Objects -------------------------------------------------------------------------------------- */

static void close_vertex(void *object) {
    struct vertex *vertex = object;
    REQUIRE(model[vertex->id].closes++ == 0);
    REQUIRE(tm_heap_route(NULL) == NULL);
    size_t last = is_the_program ? model[vertex->id].edges[EDGES - 1] : NONE;
    if (last != NONE && vertex->id % 5 == 0 && may_take(last) && !reach_of(last).has[vertex->id]) {
        tm_rc_retain(model[last].object);
        kept[keeps++] = last;
    }
    if (vertex->id % 3 == 0 && tm_rc_is_object(vertex->edges[0])) {
        (vertex->id % 2 ? tm_rc_release : tm_rc_release_later)((void *)vertex->edges[0]);
        vertex->edges[0] = 0;
    }
}

static void destroy_vertex(void *object) {
    close_vertex(object);
    for (size_t i = 0; i < EDGES; i++)
        tm_rc_release_tagged(((struct vertex *)object)->edges[i]);
}

static bool next_edge(void *object, size_t *cursor, void **ref) {
    if (*cursor == EDGES)
        return false;
    *ref = (void *)((struct vertex *)object)->edges[(*cursor)++];
    return true;
}

static size_t make(void) {
    static const size_t refs[] = {offsetof(struct vertex, edges[0]),
                                  offsetof(struct vertex, edges[1]),
                                  offsetof(struct vertex, edges[2])};
    static const tm_rc_type kinds[] = {
        {.size = sizeof(struct vertex), .refs = refs, .ref_count = EDGES},
        {.size = 600, .refs = refs, .ref_count = EDGES, .flags = TM_RC_WEAK},
        {.size = sizeof(struct vertex), .next_ref = next_edge, .flags = TM_RC_WEAK},
        {.size = sizeof(struct vertex), .next_ref = next_edge, .flags = TM_RC_DESTRUCTOR},
        {.size = sizeof(size_t), .item_size = sizeof(void *), .flags = TM_RC_REF_ITEMS}};
    static tm_rc_type types[COUNT_OF(kinds)];
    size_t kind = below(COUNT_OF(kinds)), id = ++made;
    tm_rc_type *type = &types[kind];
    if (!type->size || below(50) == 0) { /* a new type in the place of one with live objects */
        *type = kinds[kind];
        type->flags |= TM_RC_TAGGED;
        type->close = type->flags & TM_RC_DESTRUCTOR ? destroy_vertex : close_vertex;
    }
    struct vertex *vertex = type->item_size ? tm_rc_new_array(type, EDGES) : tm_rc_new(type);
    *vertex = (struct vertex){id, {1, 0, 6}};
    model[id].object = vertex;
    model[id].weak = type->flags & TM_RC_WEAK ? tm_rc_weak_new(vertex) : NULL;
    return id;
}

static void share(size_t id) {
    REQUIRE(tm_rc_share(model[id].object) == 0);
    set reach = reach_of(id);
    for (size_t other = 1; other <= made; other++)
        model[other].is_shared |= reach.has[other];
}

/* The program ---------------------------------------------------------------------------------- */

static void hand_over(tm_queue *queue, size_t id) {
    set reach = reach_of(id), rest = reachable();
    bool is_alone = true;
    for (size_t other = 1; other <= made; other++)
        is_alone &= !(reach.has[other] && rest.has[other] && !model[other].is_shared);
    if (!is_alone)
        share(id);
    for (size_t other = 1; other <= made; other++)
        model[other].is_given |= reach.has[other] && !model[other].is_shared;
    tm_rc_release_to(queue, model[id].object);
}

static void release_somehow(size_t id) {
    size_t way = below(8);
    if (id == NONE)
        return;
    if (way < 2) {
        hand_over(way ? by_worker : by_hand, id);
    } else if (way == 2) {
        share(id);
        REQUIRE(tm_epoch_retire_counted(model[id].object));
    } else {
        (way == 3 ? tm_rc_release_later : tm_rc_release)(model[id].object);
    }
}

static void set_root(size_t root, size_t id) {
    size_t old = roots[root];
    roots[root] = id;
    release_somehow(old);
}

/* The edge takes over a reference to id. */
static void set_edge(size_t from, size_t edge, size_t id) {
    if (id != NONE && model[from].is_shared)
        share(id);
    size_t old = model[from].edges[edge];
    model[from].edges[edge] = id;
    model[from].object->edges[edge] = id == NONE ? 2 : (uintptr_t)model[id].object;
    release_somehow(old);
}

static void change_the_graph(void) {
    size_t root = below(ROOTS), from = roots[below(ROOTS)], edge = below(EDGES), what = below(10);
    size_t id = what == 9 ? below(made + 1) : what == 8 ? model[from].edges[edge] : roots[root];
    if (from == NONE || what < 2) {
        set_root(root, make());
    } else if (what < 7) {
        tm_rc_retain(model[id].object);
        set_edge(from, edge, id);
    } else if (what == 7) {
        roots[root] = NONE;
        set_edge(from, edge, id);
    } else if (what == 8) {
        tm_rc_retain(model[id].object);
        set_root(root, id);
    } else if (may_take(id) && tm_rc_weak_upgrade(model[id].weak)) {
        set_root(root, id);
    }
}

static void act(void) {
    size_t what = below(24), steps = 1 + below(12);
    if (what < 14)
        change_the_graph();
    else if (what < 18)
        tm_rc_collect_step(steps * steps);
    else if (what == 18)
        tm_rc_set_budget(below(4));
    else if (what == 19)
        tm_rc_drain(steps);
    else if (what == 20)
        tm_queue_drain(below(4) ? by_hand : by_worker, steps);
    else if (what == 21)
        tm_epoch_collect(steps);
    else if (what == 22)
        tm_heap_route(below(2) ? routed : NULL);
    else if (keeps)
        set_root(below(ROOTS), kept[--keeps]);
    check_the_living();
}

static void *act_and_end(void *unused) {
    is_the_program = true;
    for (int i = 0; i < 30 && made < MOST; i++)
        act();
    return unused;
}

static void settle(void) {
    do {
        while (tm_rc_drain(50) || tm_queue_drain(by_hand, 50) || tm_epoch_collect(50) ||
               tm_queue_drain(by_worker, 50))
            continue;
    } while (tm_rc_collect_cycles() || tm_rc_total_backlog());
    check_the_living();
}

static void run_history(uint64_t seed) {
    choices = seeded_stream(seed, SIZE_MAX);
    memset(model, 0, sizeof model);
    for (made = 0; made < MOST;) {
        size_t what = below(1000);
        if (what >= 12) {
            act();
            continue;
        }
        tm_heap_route(NULL);
        if (what == 0) {
            REQUIRE(status_of_child(settle) == 0);
        } else if (what == 1) {
            tm_rc_collect_cycles();
        } else if (what < 5) {
            usleep(1000); /* the worker's period */
        } else {
            tm_rc_drain(SIZE_MAX); /* the objects go to another thread */
            join_thread(start_thread(act_and_end, NULL));
        }
    }
    for (size_t root = 0; root < ROOTS; root++)
        set_root(root, NONE);
    for (settle(); keeps; settle())
        release_somehow(kept[--keeps]);
    for (size_t id = 1; id <= made; id++) {
        REQUIRE(model[id].closes == 1 && !tm_rc_weak_upgrade(model[id].weak));
        tm_rc_weak_release(model[id].weak);
    }
}

static void histories_agree_with_the_model(void **state) {
    (void)state, (void)node_type;
    const char *wanted = getenv("TM_RC_SEEDS");
    by_worker = tm_queue_create();
    by_hand = tm_queue_create();
    routed = tm_heap_create();
    is_the_program = true;
    REQUIRE(tm_queue_start_worker(by_worker, 1) == 0);
    for (uint64_t seed = 1; seed <= (wanted ? strtoul(wanted, NULL, 10) : SCALED(64)); seed++)
        run_history(seed);
    tm_heap_destroy(routed);
    tm_queue_destroy(by_worker);
    tm_queue_destroy(by_hand);
}

int main(void) {
    const struct CMUnitTest tests[] = {RC_TEST(histories_agree_with_the_model)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
