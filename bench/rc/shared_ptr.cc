/* shared_ptr.cc: the classic workloads on std::shared_ptr, over whichever malloc is loaded. */
#include <memory>

using tree = std::shared_ptr<struct tree_node>;
using list = std::shared_ptr<struct list_node>;

struct tree_node {
    tree left, right;
};

struct list_node {
    list next;
    size_t value;
};

#define MOVE(owner) std::move(owner)
#define NODE(owner) (owner).get()

static tree new_tree(tree left, tree right) {
    return std::make_shared<tree_node>(tree_node{std::move(left), std::move(right)});
}

static list new_list(size_t value, list next) {
    return std::make_shared<list_node>(list_node{std::move(next), value});
}

static void drop_tree(tree node) { node.reset(); }

/* Left to itself, the destructor would recurse along the list and overflow the stack. */
static void drop_list(list node) {
    while (node.use_count() == 1)
        node = list(std::move(node->next));
}

#include "classic.h"
