/* deep.c: `deep SHAPE` frees 10 million nodes in every way, on a 64 KiB stack and with no address
 * space left. Prints a line for each way. */
#include "rc/report.h"

#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <tmmalloc.h>
#include <tmmalloc/rc.h>
#include <unistd.h>

enum { NODES = 10000000, BUDGET = 1000 };

struct node {
    struct node *left, *right;
    size_t id;
};

static unsigned char closes_of[NODES];
static size_t closes;
static tm_queue *queue;

static void on_close(void *object) {
    closes_of[((struct node *)object)->id]++;
    closes++;
}

static const size_t refs[] = {offsetof(struct node, left), offsetof(struct node, right)};
static tm_rc_type silent = {.size = sizeof(struct node), .refs = refs, .ref_count = 2};
static tm_rc_type closing = {
    .size = sizeof(struct node), .refs = refs, .ref_count = 2, .close = on_close};

static struct node *new_node(tm_rc_type *type, size_t id, void *left, void *right) {
    struct node *node = tm_rc_new(type);
    *node = (struct node){left, right, id};
    return node;
}

static void *build(const char *shape, tm_rc_type *type) {
    void **root = strcmp(shape, "array") ? NULL : tm_rc_new_refs(NODES);
    bool array = root, list = !strcmp(shape, "list"), leans_left = !strcmp(shape, "left-comb");
    for (size_t id = 0; id < NODES; id++) {
        void *tooth = list ? NULL : new_node(type, id, NULL, NULL);
        if (array)
            root[id] = tooth;
        else
            root = (void *)new_node(type, id += !list, leans_left ? root : tooth,
                                    leans_left ? tooth : root);
    }
    return root;
}

/* Whether the calls since the last look closed no more than the budget allows. */
static bool within_budget(void) {
    static size_t before;
    size_t since = closes < before ? closes : closes - before;
    before = closes;
    return since <= BUDGET;
}

static void budgeted(void *root) {
    tm_rc_set_budget(BUDGET);
    tm_rc_release(root);
    assert(within_budget() && tm_rc_backlog());
    while (tm_rc_drain(BUDGET))
        assert(within_budget());
    assert(within_budget());
    tm_rc_set_budget(0);
}

static void later(void *root) {
    tm_rc_release_later(root);
    assert(!closes);
    assert(!tm_rc_drain_until(UINT64_MAX));
}

static void queued(void *root) {
    tm_rc_release_to(queue, root);
    assert(!closes);
    while (tm_queue_drain(queue, BUDGET))
        assert(within_budget());
}

static void limit_address_space(rlim_t bytes) {
    struct rlimit limit;
    getrlimit(RLIMIT_AS, &limit);
    limit.rlim_cur = bytes < limit.rlim_max ? bytes : limit.rlim_max;
    assert(setrlimit(RLIMIT_AS, &limit) == 0);
}

static void **exhaust(void) {
    void **hoard = NULL;
    limit_address_space(1);
    assert(mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED);
    for (size_t size = 1 << 20; size >= 16; size /= 2)
        for (void **block; (block = tm_malloc(size)); hoard = block)
            *block = hoard;
    return hoard;
}

static void no_type_is_left(const char *name, size_t objects, size_t bytes, void *context) {
    (void)name, (void)bytes, (void)context;
    assert(!objects);
}

static void *test(void *shape) {
    static const struct {
        const char *name;
        void (*release)(void *);
        tm_rc_type *type;
    } ways[] = {{"eager", tm_rc_release, &closing},
                {"budgeted", budgeted, &closing},
                {"later", later, &closing},
                {"queued", queued, &closing},
                {"without-closes", tm_rc_release, &silent}};
    for (size_t way = 0; way < sizeof ways / sizeof *ways; way++) {
        memset(closes_of, 0, sizeof closes_of);
        closes = 0;
        void *root = build(shape, ways[way].type), **hoard = exhaust();
        ways[way].release(root);
        limit_address_space(RLIM_INFINITY);
        for (void *next; hoard; hoard = next) {
            next = *hoard;
            tm_free(hoard);
        }
        for (size_t id = 0; id < NODES; id++)
            assert(closes_of[id] == (ways[way].type == &closing));
        assert(!tm_rc_total_backlog());
        tm_rc_each_type(no_type_is_left, NULL);
        puts(ways[way].name);
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    pthread_attr_t small;
    long least = sysconf(_SC_THREAD_STACK_MIN); /* more than 64 KiB on aarch64 */
    queue = tm_queue_create();
    pthread_attr_init(&small);
    assert(pthread_attr_setstacksize(&small, least > 65536 ? (size_t)least : 65536) == 0);
    assert(argc == 2 && pthread_create(&thread, &small, test, argv[1]) == 0);
    return pthread_join(thread, NULL);
}
