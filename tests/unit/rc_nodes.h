/* rc_nodes.h: the objects that the tests of counted objects share. */
#ifndef TM_TESTS_RC_NODES_H
#define TM_TESTS_RC_NODES_H

#include "rc/report.h"
#include "tmmalloc.h"
#include "tmmalloc/rc.h"
#include "unit.h"

struct node {
    struct node *left, *right;
};

static _Atomic size_t closes;

static inline void count_close(void *object) {
    (void)object;
    closes++;
}

static const size_t node_refs[] = {offsetof(struct node, left), offsetof(struct node, right)};

#define NODE_TYPE(type_name, ...)                                                                  \
    {                                                                                              \
        .name = (type_name), .size = sizeof(struct node), .refs = node_refs, .ref_count = 2,       \
        __VA_ARGS__                                                                                \
    }

static tm_rc_type node_type = NODE_TYPE("node", .close = count_close);

static inline struct node *new_node(tm_rc_type *type, void *left, void *right) {
    struct node *node = tm_rc_new(type);
    assert_non_null(node);
    *node = (struct node){left, right};
    return node;
}

static inline struct node *new_list(tm_rc_type *type, size_t length) {
    struct node *head = NULL;
    while (length--)
        head = new_node(type, NULL, head);
    return head;
}

static inline void add_objects(const char *name, size_t objects, size_t bytes, void *total) {
    (void)name, (void)bytes;
    *(size_t *)total += objects;
}

static inline size_t live_objects(void) {
    size_t total = 0;
    tm_rc_each_type(add_objects, &total);
    return total;
}

/* Take all the memory that there is, and return it as a list. */
static inline void *exhaust(void) {
    void *hoard = NULL;
    assert_int_equal(tm_option_set("limit", "1"), 0);
    for (size_t size = 1 << 20; size >= 16; size /= 2)
        for (void **block; (block = tm_malloc(size)); hoard = block)
            *block = hoard;
    return hoard;
}

static inline void give_back(void *hoard) {
    assert_int_equal(tm_option_set("limit", "none"), 0);
    for (void *next; hoard; hoard = next) {
        next = *(void **)hoard;
        tm_free(hoard);
    }
}

/* A teardown: the test has left nothing behind. */
static inline int nothing_left(void **state) {
    (void)state;
    closes = 0;
    tm_rc_set_budget(0);
    assert_int_equal(tm_rc_total_backlog(), 0);
    assert_int_equal(live_objects(), 0);
    return 0;
}

#define RC_TEST(test) cmocka_unit_test_teardown(test, nothing_left)

#endif
