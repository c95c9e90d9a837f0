/* misuse.c: `misuse NAME` does one wrong thing with counted objects, or leaves some at exit. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tmmalloc/rc.h>

struct node {
    void *left, *right;
};

static const size_t refs[] = {offsetof(struct node, left), offsetof(struct node, right)};
static tm_rc_type type = {
    .name = "node", .size = sizeof(struct node), .refs = refs, .ref_count = 2};
static const char *wanted;
static void *kept;

static bool is(const char *name) { return !strcmp(wanted, name); }
static void keep(void *object) { kept = tm_rc_retain(object); }
static void say_closed(void *object) { puts(object ? "closed" : ""); }

static void spoil_type(void) {
    static const size_t odd[] = {0, 9}, twice[] = {0, 0};
    type.refs = is("odd-offset") ? odd : is("same-offset") ? twice : is("no-refs") ? NULL : refs;
    type.size -= is("short-size");
    type.alignment = is("odd-alignment") ? 24 : 0;
    type.reserved[3] = is("reserved") ? &type : NULL;
    if (is("unknown-flag") || is("ref-items") || is("weak-and-owned"))
        type.flags = is("ref-items") ? TM_RC_REF_ITEMS : is("unknown-flag") ? 64 : 6;
    if (is("destructor-without-close"))
        type.flags = TM_RC_DESTRUCTOR;
    if (is("null-type") || is("array-without-items"))
        kept = tm_rc_new_array(is("null-type") ? NULL : &type, 1);
}

static void misuse_dead(struct node *node) {
    if (is("release-deferred"))
        tm_rc_release_later(node);
    else if (is("release-queued"))
        tm_rc_release_to(tm_queue_create(), node);
    else
        tm_rc_release(node);
    if (is("release-reused"))
        kept = tm_rc_retain(tm_rc_new(&type));
    if (is("retain-freed"))
        tm_rc_retain(node);
    else
        tm_rc_release(node);
}

static void misuse_stranger(struct node *node) {
    static size_t words[4] = {5, 5, 5, 5};
    char *block = memset(malloc(5000), 1, 5000);
    if (is("stranger-static"))
        tm_rc_release_later(&words[2]);
    if (is("stranger-small"))
        tm_rc_release_call(memset(malloc(64), 0, 64));
    if (is("stranger-counting"))
        tm_rc_release(block + 8);
    if (is("stranger-inside"))
        tm_rc_release((char *)tm_rc_new_bytes(64) + 16);
    node->left = block + 8;
    tm_rc_release(node);
}

static void misuse_owned(struct node *node) {
    if (is("owned-retained"))
        tm_rc_retain(node);
    if (is("owned-unborrowed"))
        tm_rc_end_borrow(node);
    node->left = tm_rc_new(&type);
    tm_rc_borrow(is("owned-child") ? node->left : node);
    tm_rc_release(node);
}

int main(int argc, char **argv) {
    wanted = argc == 2 ? argv[1] : "";
    type.close = strstr(wanted, "keep") ? keep : strstr(wanted, "exit") ? say_closed : NULL;
    type.flags = !strncmp(wanted, "owned", 5) ? TM_RC_OWNED : is("weak-twice") ? TM_RC_WEAK : 0;
    spoil_type();
    struct node *node = tm_rc_new(&type);
    if (!strncmp(wanted, "re", 2))
        misuse_dead(node);
    if (!strncmp(wanted, "stranger", 8))
        misuse_stranger(node);
    if (type.flags & TM_RC_OWNED)
        misuse_owned(node);
    if (is("child-twice"))
        node->left = node->right = tm_rc_new(&type);
    if (is("keep") || is("child-twice"))
        tm_rc_release(node);
    if (is("keep-in-cycle") || is("exit-with-cycle"))
        node->right = node;
    if (is("keep-in-cycle"))
        tm_rc_collect_cycles();
    if (!strncmp(wanted, "weak", 4)) {
        tm_rc_weak *weak = tm_rc_weak_new(node);
        tm_rc_weak_release(weak);
        tm_rc_weak_release(weak);
    }
    if (is("borrow-counted"))
        tm_rc_borrow(node);
    if (is("null-queue"))
        tm_rc_release_to(NULL, node);
    if (is("exit-with-backlog"))
        tm_rc_release_later(node);
    return 0;
}
