/* nodes.h: trees and lists as counted objects. */
#ifndef TM_BENCH_NODES_H
#define TM_BENCH_NODES_H

#include "../workloads/common.h"

#include <tmmalloc/rc.h>

typedef struct tree_node {
    struct tree_node *left, *right;
} * tree;

typedef struct list_node {
    struct list_node *next;
    size_t value;
} * list;

static const size_t tree_refs[] = {offsetof(struct tree_node, left),
                                   offsetof(struct tree_node, right)};
static const size_t list_refs[] = {offsetof(struct list_node, next)};
static tm_rc_type tree_type = {
    .name = "tree", .size = sizeof(struct tree_node), .refs = tree_refs, .ref_count = 2};
static tm_rc_type list_type = {
    .name = "list", .size = sizeof(struct list_node), .refs = list_refs, .ref_count = 1};

static inline tree new_tree(tree left, tree right) {
    tree node = must(tm_rc_new(&tree_type));
    *node = (struct tree_node){left, right};
    return node;
}

static inline list new_list(size_t value, list next) {
    list node = must(tm_rc_new(&list_type));
    *node = (struct list_node){next, value};
    return node;
}

#endif
