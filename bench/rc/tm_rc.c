/* tm_rc.c: the classic workloads on counted objects, through the shared library. */
#include "nodes.h"

#define MOVE(owner) (owner)
#define NODE(owner) (owner)

static void drop_tree(tree node) { tm_rc_release(node); }
static void drop_list(list node) { tm_rc_release(node); }

#include "classic.h"
