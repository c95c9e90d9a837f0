/* report.c: live objects by type, and the cycles among them, in words. No object is written to. */
#include "rc/report.h"

#include "heap/alloc.h"
#include "os/text.h"
#include "rc/graph.h"

static void *zeroed(size_t count, size_t size) {
    return tm_alloc(&tm_process_heap, count * size, TM_ALIGNMENT, TM_INTERNAL, true);
}

static const char *name_at(size_t type) { return tm_rc_name(&tm_rc_shape_at(type)->type); }
static const char *plural(size_t count) { return count == 1 ? "" : "s"; }

/* By type -------------------------------------------------------------------------------------- */

struct census {
    size_t types;
    struct tally {
        size_t objects, bytes;
    } of[]; /* by type index, from 1 to types */
};

static struct census *new_census(void) {
    size_t types = tm_rc_shape_count();
    struct census *census = zeroed(1, sizeof *census + (types + 1) * sizeof(struct tally));
    if (census)
        census->types = types;
    return census;
}

static void tally(void *object, const struct tm_rc_shape *shape, size_t bytes, void *context) {
    (void)object;
    struct census *census = context;
    size_t index = shape->index;
    if (index <= census->types) {
        census->of[index].objects++;
        census->of[index].bytes += bytes;
    }
}

static void tell_and_free(struct census *census, tm_rc_type_visitor *visit, void *context) {
    for (;;) {
        size_t most = 0;
        for (size_t type = 1; type <= census->types; type++)
            if (census->of[type].bytes > census->of[most].bytes)
                most = type;
        if (!most)
            break;
        visit(name_at(most), census->of[most].objects, census->of[most].bytes, context);
        census->of[most].bytes = 0;
    }
    tm_release(census);
}

void tm_rc_each_type(tm_rc_type_visitor *visit, void *context) {
    struct census *census = tm_rc_shape_count() ? new_census() : NULL;
    if (census) {
        tm_rc_each_object(tally, census);
        tell_and_free(census, visit, context);
    }
}

/* Cycles --------------------------------------------------------------------------------------- */

enum { RUNS_MOST = 12, KINDS_MOST = 20 };
#define FINISHED UINT32_MAX /* in a node's scratch, which is otherwise 0 or its depth plus one */

/* Objects in a row that have one type and lead on through one field. */
struct run {
    uint16_t type;
    size_t field, objects; /* field is an index into refs, or ref_count for an item or a callback */
};

/* Cycles are of one kind if their runs have the same types and fields, wherever they start. */
struct kind {
    struct run runs[RUNS_MOST]; /* of the first that was found, backwards */
    size_t run_count, objects, found;
    bool cut;
};

/* A depth-first search. Each reference back to a node on the path closes a cycle. */
struct search {
    struct kind kinds[KINDS_MOST];
    size_t kind_count, others;
    struct frame {
        uint32_t node;
        struct tm_rc_cursor cursor;
        struct run run; /* that ends here */
    } path[];
};

static bool alike(const struct run *a, const struct run *b) {
    return a->type == b->type && a->field == b->field;
}

static bool same_kind(const struct kind *a, const struct kind *b) {
    size_t count = a->run_count == b->run_count ? a->run_count : 0;
    for (size_t shift = 0; shift < count; shift++) {
        size_t i = 0;
        while (i < count && alike(&a->runs[i], &b->runs[(i + shift) % count]))
            i++;
        if (i == count)
            return true;
    }
    return false;
}

static void note_cycle(struct search *search, size_t first, size_t last) {
    struct kind kind = {.objects = last - first + 1, .found = 1};
    size_t left = kind.objects;
    while (left && kind.run_count < RUNS_MOST) {
        struct run run = search->path[first + left - 1].run;
        run.objects = tm_min(run.objects, left);
        left -= run.objects;
        if (!left && kind.run_count && alike(&run, &kind.runs[0]))
            kind.runs[0].objects += run.objects;
        else
            kind.runs[kind.run_count++] = run;
    }
    kind.cut = left != 0;
    size_t i = 0;
    while (i < search->kind_count && !same_kind(&kind, &search->kinds[i]))
        i++;
    if (i < search->kind_count)
        search->kinds[i].found++;
    else if (i < KINDS_MOST)
        search->kinds[search->kind_count++] = kind;
    else
        search->others++;
}

static void search_from(struct search *search, struct tm_rc_graph *graph, uint32_t root) {
    struct tm_rc_node *nodes = graph->nodes;
    search->path[0] = (struct frame){.node = root};
    nodes[root].scratch = 1;
    for (uint32_t length = 1; length;) {
        struct frame *top = &search->path[length - 1];
        uint32_t to = tm_rc_graph_next(graph, top->node, &top->cursor);
        if (!to) {
            nodes[top->node].scratch = FINISHED;
            length--;
            continue;
        }
        uint16_t type = nodes[top->node].type;
        size_t field = tm_min(top->cursor.index - 1, tm_rc_shape_at(type)->type.ref_count);
        top->run = (struct run){type, field, 1};
        if (length > 1 && alike(&top->run, &top[-1].run))
            top->run.objects += top[-1].run.objects;
        if (nodes[to].keeper == TM_RC_KEPT_FOR_GOOD || nodes[to].scratch == FINISHED)
            continue;
        if (nodes[to].scratch) {
            note_cycle(search, nodes[to].scratch - 1, length - 1);
        } else {
            search->path[length] = (struct frame){.node = to};
            nodes[to].scratch = ++length;
        }
    }
}

static void print_run(const struct run *run) {
    const tm_rc_type *type = &tm_rc_shape_at(run->type)->type;
    const char *name = tm_rc_name(type);
    if (run->field == type->ref_count)
        tm_warn("    %zu x %s, through an item", run->objects, name);
    else if (type->ref_names && type->ref_names[run->field])
        tm_warn("    %zu x %s, through .%s", run->objects, name, type->ref_names[run->field]);
    else
        tm_warn("    %zu x %s, through the field at offset %zu", run->objects, name,
                type->refs[run->field]);
}

static void print_cycles(struct tm_rc_graph *graph) {
    struct search *search = NULL;
    if (graph->count < PTRDIFF_MAX / sizeof(struct frame))
        search = zeroed(1, sizeof *search + graph->count * sizeof(struct frame));
    if (!search) {
        tm_warn("no memory to look for cycles");
        return;
    }
    for (uint32_t node = 1; node <= graph->count; node++)
        if (!graph->nodes[node].scratch && graph->nodes[node].keeper != TM_RC_KEPT_FOR_GOOD)
            search_from(search, graph, node);
    for (struct kind *kind = search->kinds; kind < search->kinds + search->kind_count; kind++) {
        tm_warn("  %zu cycle%s like this one of %zu object%s:", kind->found, plural(kind->found),
                kind->objects, plural(kind->objects));
        if (kind->cut)
            tm_warn("    ...");
        for (size_t i = kind->run_count; i--;)
            print_run(&kind->runs[i]);
    }
    if (search->others)
        tm_warn("  %zu more cycle%s of other kinds", search->others, plural(search->others));
    tm_release(search);
}

/* The report ----------------------------------------------------------------------------------- */

static void print_type(const char *name, size_t objects, size_t bytes, void *context) {
    (void)context;
    tm_warn("  %zu x %s, %zu bytes", objects, name, bytes);
}

size_t tm_rc_report_leaks(void) {
    tm_rc_drain(SIZE_MAX);
    struct tm_rc_graph graph;
    struct census *census = NULL;
    size_t alive = 0, in_cycles = 0;
    if (!tm_rc_graph_make(&graph) || (graph.count && !(census = new_census())))
        tm_warn("no memory to report the counted objects");
    for (size_t i = 1; census && i <= graph.count; i++) {
        const struct tm_rc_node *node = &graph.nodes[i];
        if (node->keeper != TM_RC_KEPT_FOR_GOOD) {
            const struct tm_rc_shape *shape = tm_rc_shape_at(node->type);
            size_t items = tm_rc_items(node->object, shape) * shape->type.item_size;
            tally(node->object, shape, shape->bytes + items, census);
            alive++;
            in_cycles += node->keeper == TM_RC_KEPT_BY_CYCLE;
        }
    }
    if (alive)
        tm_warn("%zu counted object%s still alive, %zu kept only by cycles:", alive, plural(alive),
                in_cycles);
    if (census)
        tell_and_free(census, print_type, NULL);
    if (alive)
        print_cycles(&graph);
    tm_rc_graph_free(&graph);
    return in_cycles;
}
