/* locality.c: seconds to walk a structure that was built after heavy churn. The walk makes no call:
 * it is quick where blocks that were allocated one after another lie side by side. */
#include "common.h"

enum { NODES = 1 << 20, WALKS = 3 };

struct node {
    struct node *next, *other;
    size_t value;
};

static uint64_t rng;
static unsigned size_choices;

static struct node *new_node(void) {
    struct node *node = must(malloc(48 + (size_t)16 * (next_random(&rng) % size_choices)));
    *node = (struct node){.value = 1};
    return node;
}

/* Replace a heap's blocks at random, then free them in random order, but for so many in ten. */
static void age_heap(size_t survivors) {
    void **blocks = pointers(NODES);
    for (size_t i = 0; i < NODES; i++)
        blocks[i] = new_node();
    for (size_t n = 0; n < NODES; n++) {
        void **at = &blocks[next_random(&rng) % NODES];
        free(*at);
        *at = new_node();
    }
    shuffle(blocks, NODES, &rng);
    for (size_t i = NODES * survivors / 10; i < NODES; i++)
        free(blocks[i]);
}

static struct node *build_list(size_t nodes) {
    struct node *first = NULL;
    for (struct node **link = &first; nodes--; link = &(*link)->next)
        *link = new_node();
    return first;
}

static struct node *build_tree(size_t nodes) {
    if (!nodes)
        return NULL;
    struct node *node = new_node();
    node->other = build_tree(nodes / 2);
    node->next = build_tree(nodes - 1 - nodes / 2);
    return node;
}

static size_t sum(const struct node *node) {
    size_t total = 0;
    for (; node; node = node->next)
        total += *(const volatile size_t *)&node->value + (node->other ? sum(node->other) : 0);
    return total;
}

static void measure(struct node *(*build)(size_t), unsigned sizes, size_t survivors) {
    size_choices = sizes;
    age_heap(survivors);
    uint64_t start = now_ns();
    struct node *root = build(NODES);
    uint64_t built = now_ns();
    for (int walk = 0; walk < WALKS; walk++)
        if (sum(root) != NODES)
            die("a node changed");
    printf("{\"seconds\": %.4f, \"build_seconds\": %.4f}\n", (double)(now_ns() - built) / 1e9,
           (double)(built - start) / 1e9);
    leave();
}

static void list(void) { measure(build_list, 1, 0); }
static void among_survivors(void) { measure(build_list, 1, 1); }
static void mixed_tree(void) { measure(build_tree, 4, 1); }

static const struct workload workloads[] = {
    {"list", list},
    {"survivors", among_survivors},
    {"tree", mixed_tree},
};

int main(int argc, char **argv) {
    rng = first_seed();
    choose(argc, argv, workloads, COUNT(workloads))->run();
    return 0;
}
