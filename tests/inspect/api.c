/* api.c: what the library's own kinds of memory show in statistics and in a leak report. */
#include "../drop_in/cases.h"

#include <sys/stat.h>
#include <sys/wait.h>
#include <tmmalloc/epoch.h>
#include <tmmalloc/heap.h>
#include <tmmalloc/queue.h>
#include <tmmalloc/rc.h>
#include <tmmalloc/region.h>
#include <tmmalloc/stats.h>

struct pair {
    struct pair *other;
    void *data;
};
static const size_t pair_refs[] = {offsetof(struct pair, other)};
static tm_rc_type pair_type = {
    .name = "a \"pair\"\n\xff", .size = sizeof(struct pair), .refs = pair_refs, .ref_count = 1};

static void *volatile globals[8];

static struct pair *new_pair(struct pair *other) {
    struct pair *pair = tm_rc_new(&pair_type);
    CHECK(pair);
    pair->other = other;
    return pair;
}

static tm_queue *queue_with_backlog(void) {
    tm_queue *queue = tm_queue_create();
    for (int i = 0; i < 3; i++)
        tm_queue_free(queue, filled(100, 1));
    tm_rc_release_to(queue, new_pair(new_pair(NULL)));
    return queue;
}

CASE(all_is_kept) {
    globals[0] = queue_with_backlog();
    globals[1] = tm_rc_new_bytes(0);
    globals[2] = tm_heap_alloc(tm_heap_create(), 100);
    globals[3] = tm_region_create();
    *(void **)tm_region_alloc(globals[3], 8) = filled(100, 1);
    globals[4] = tm_heap_alloc(tm_heap_create_in(malloc(MIB), MIB), 100);
    ((struct pair *)tm_rc_make_immortal(new_pair(NULL)))->data = filled(100, 1);
    tm_heap *gone = tm_heap_create();
    CHECK(tm_heap_alloc(gone, 100));
    tm_heap_destroy(gone);
    tm_epoch_enter();
    for (int i = 0; i < 3; i++)
        CHECK(tm_epoch_retire(filled(100, 1)));
    tm_rc_release_later(new_pair(new_pair(NULL)));
}

CASE(lost_in_a_separate_heap) { CHECK(tm_heap_alloc(tm_heap_create(), 100)); }

/* The pointer in globals is not counted, and so keeps nothing. */
CASE(a_cycle_with_a_block) {
    struct pair *pair = globals[0] = new_pair(NULL);
    pair->other = new_pair(pair);
    pair->data = filled(100, 1);
}

CASE(figures) {
    globals[0] = queue_with_backlog();
    globals[1] = tm_rc_new_bytes(5000);
    for (int i = 0; i < 9; i++)
        new_pair(NULL);
    tm_epoch_enter();
    CHECK(tm_epoch_retire(filled(100, 1)));
    tm_type_usage types[2] = {{0}};
    CHECK(tm_get_type_usage(types, 1, sizeof *types) == 2 && !types[1].name);
    CHECK(strcmp(types[0].name, "bytes") == 0 && types[0].objects == 1 && types[0].bytes > 5000);
    CHECK(tm_write_stats(NULL, STDOUT_FILENO, TM_STATS_JSON) == 0);
    CHECK(tm_write_stats(NULL, STDERR_FILENO, TM_STATS_TEXT) == 0);
    CHECK(tm_write_stats(NULL, -1, TM_STATS_JSON) == -1 && errno == EBADF);
}

static void await_growth(const char *file) {
    struct stat before = {0}, now = {0};
    stat(file, &before);
    /* Two lines' worth, since the first may have been under way. */
    for (int lines = 0; lines < 3; before = now) {
        usleep(1000);
        stat(file, &now);
        lines += now.st_size > before.st_size;
    }
}

CASE(a_burst) {
    await_growth(getenv("TMMALLOC_STATS_FILE"));
    globals[0] = filled(8 * MIB, 1);
    await_growth(getenv("TMMALLOC_STATS_FILE"));
    free(globals[0]);
}

CASE(a_child_elsewhere) {
    CHECK(chdir("/") == 0);
    pid_t child = fork();
    if (child)
        printf("%d %d\n", getpid(), waitpid(child, NULL, 0));
}

CASE(the_main_thread_ends_alone) { pthread_exit(NULL); }
