/* classic.h: two classic workloads for reference counting, for C and C++ alike.
 *
 * The including file defines the types tree and list, which own their node, and:
 *     tree new_tree(tree left, tree right)     list new_list(size_t value, list next)
 *     void drop_tree(tree)                     void drop_list(list)
 *     MOVE(owner), which gives an owner away, and NODE(owner), a plain pointer to its node.
 *
 * Run as `PROGRAM binary-trees|linked-lists SCALE`. A scale of 1 is the full size. */
#ifndef TM_BENCH_CLASSIC_H
#define TM_BENCH_CLASSIC_H

#include "../workloads/common.h"

#include <math.h>

static double scale;

/* NOLINTBEGIN(misc-no-recursion): as deep as the tree */
static tree grow(int depth) {
    tree left = NULL, right = NULL;
    if (depth) {
        left = grow(depth - 1);
        right = grow(depth - 1);
    }
    return new_tree(MOVE(left), MOVE(right));
}

static size_t count_nodes(const struct tree_node *node) {
    return node->left ? 1 + count_nodes(NODE(node->left)) + count_nodes(NODE(node->right)) : 1;
}
/* NOLINTEND(misc-no-recursion) */

static void check_and_drop(tree root, int depth) {
    if (count_nodes(NODE(root)) != ((size_t)2 << depth) - 1)
        die("a tree has the wrong number of nodes");
    drop_tree(MOVE(root));
}

/* Trees of depth 4, 6 and so on come and go, as many nodes for each, beside one of depth 20. */
static void binary_trees(void) {
    int most = (int)fmax(4, fmin(28, 20 + round(log2(scale))));
    check_and_drop(grow(most + 1), most + 1);
    tree kept = grow(most);
    for (int depth = 4; depth <= most; depth += 2)
        for (size_t left = (size_t)1 << (most - depth + 4); left; left--)
            check_and_drop(grow(depth), depth);
    check_and_drop(MOVE(kept), most);
}

static list count_to(size_t length) {
    list head = NULL;
    for (size_t value = length; value; value--)
        head = new_list(value, MOVE(head));
    return head;
}

static void sum_and_drop(list head, size_t length) {
    uint64_t sum = 0;
    for (const struct list_node *node = NODE(head); node; node = NODE(node->next))
        sum += node->value;
    if (sum != (uint64_t)length * (length + 1) / 2)
        die("a list has the wrong sum");
    drop_list(MOVE(head));
}

/* A million lists of 1,000 come and go, beside one of 50 million. */
static void linked_lists(void) {
    size_t length = (size_t)(50e6 * scale);
    list kept = count_to(length);
    for (size_t left = (size_t)(1e6 * scale); left; left--)
        sum_and_drop(count_to(1000), 1000);
    sum_and_drop(MOVE(kept), length);
}

int main(int argc, char **argv) {
    static const struct workload all[] = {{"binary-trees", binary_trees},
                                          {"linked-lists", linked_lists}};
    scale = argc > 2 ? strtod(argv[2], NULL) : 1;
    if (!(scale > 0 && scale <= 50))
        die("the scale must be above 0 and at most 50");
    time_workload(choose(argc, argv, all, COUNT(all)));
    return 0;
}

#endif
