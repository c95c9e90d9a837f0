/* cycles.c: a pass of cycle collection over ten million live objects, among which a hundred
 * thousand dead pairs are strewn. Run as `cycles tree|random SCALE`; cycles.py builds the same
 * graphs.
 *
 * The tree's nodes refer to their children. The random graph's refer to the node before them and to
 * any earlier one, so nearly every reference misses the cache. */
#include "nodes.h"

#include <tmmalloc/stats.h>

enum { SLICE_NS = 100000, LIVE_PER_PAIR = 100, SLICES_MOST = 1 << 22 };

static size_t live;

static void drop_pair(void) {
    tree first = new_tree(NULL, NULL);
    first->left = new_tree(first, NULL);
}

/* Node i is made after the nodes that it refers to, and the last is the root. */
static tree build(bool random) {
    void **nodes = pointers(live);
    uint64_t seed = 1;
    for (size_t i = 0; i < live; i++) {
        size_t child = 2 * (live - i); /* counted from the root, which is 1 */
        seed = seed * 48271 % 2147483647;
        if (random)
            nodes[i] = new_tree(i ? nodes[i - 1] : NULL, i ? tm_rc_retain(nodes[seed % i]) : NULL);
        else
            nodes[i] = new_tree(child <= live ? nodes[live - child] : NULL,
                                child < live ? nodes[live - child - 1] : NULL);
        if (i % LIVE_PER_PAIR == 0)
            drop_pair();
    }
    tree root = nodes[live - 1];
    munmap(nodes, live * sizeof *nodes);
    return root;
}

static int by_value(const void *a, const void *b) {
    return (*(const uint32_t *)a > *(const uint32_t *)b) -
           (*(const uint32_t *)a < *(const uint32_t *)b);
}

static size_t objects(void) {
    tm_type_usage usage;
    return tm_get_type_usage(&usage, 1, sizeof usage) ? usage.objects : 0;
}

/* Between slices the program makes and drops a few nodes that refer to the graph. */
static void measure(bool random) {
    tree root = build(random);
    uint32_t *took =
        memset(scratch(SLICES_MOST * sizeof *took, MAP_PRIVATE), 0, SLICES_MOST * sizeof *took);
    size_t slices = 0, before = resident_bytes(), peak = before;
    uint64_t total = 0;
    for (bool more = true; more && slices < SLICES_MOST; total += took[slices++]) {
        uint64_t start = now_ns();
        more = tm_rc_collect_until(start + SLICE_NS);
        took[slices] = (uint32_t)(now_ns() - start);
        tm_rc_release(new_tree(new_tree(tm_rc_retain(root), NULL), NULL));
        size_t resident = slices % 16 ? 0 : resident_bytes();
        peak = resident > peak ? resident : peak;
    }
    if (objects() != live)
        die("the pass left garbage, or took live objects");
    qsort(took, slices, sizeof *took, by_value);

    for (size_t i = 0; i < live; i += LIVE_PER_PAIR)
        drop_pair();
    uint32_t p999 = took[slices - 1 - slices / 1000];
    uint64_t start = now_ns();
    size_t collected = tm_rc_collect_cycles();
    printf("{\"slices\": %zu, \"p999_us\": %.0f, \"worst_us\": %.0f, \"seconds\": %.2f, "
           "\"bytes_an_object\": %.2f, \"collected\": %zu, \"at_once_seconds\": %.2f}\n",
           slices, p999 / 1e3, took[slices - 1] / 1e3, (double)total / 1e9,
           (double)(peak - before) / (double)live, collected, (double)(now_ns() - start) / 1e9);
}

static void tree_graph(void) { measure(false); }
static void random_graph(void) { measure(true); }

int main(int argc, char **argv) {
    static const struct workload all[] = {{"tree", tree_graph}, {"random", random_graph}};
    double scale = argc > 2 ? strtod(argv[2], NULL) : 1;
    if (!(scale >= 1e-6 && scale <= 50))
        die("the scale must be from 0.000001 to 50");
    live = (size_t)(10e6 * scale);
    choose(argc, argv, all, COUNT(all))->run();
    return 0;
}
