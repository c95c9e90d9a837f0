/* by_hand.c: the classic workloads with counts written by hand, over whichever malloc is loaded. */
#include "../workloads/common.h"

typedef struct tree_node {
    size_t count;
    struct tree_node *left, *right;
} * tree;

typedef struct list_node {
    size_t count;
    struct list_node *next;
    size_t value;
} * list;

#define MOVE(owner) (owner)
#define NODE(owner) (owner)

static inline tree new_tree(tree left, tree right) {
    tree node = must(malloc(sizeof *node));
    *node = (struct tree_node){1, left, right};
    return node;
}

static void drop_tree(tree node) { /* NOLINT(misc-no-recursion): as deep as the tree */
    if (node && --node->count == 0) {
        drop_tree(node->left);
        drop_tree(node->right);
        free(node);
    }
}

static inline list new_list(size_t value, list next) {
    list node = must(malloc(sizeof *node));
    *node = (struct list_node){1, next, value};
    return node;
}

static void drop_list(list node) {
    while (node && --node->count == 0) {
        list next = node->next;
        free(node);
        node = next;
    }
}

#include "classic.h"
