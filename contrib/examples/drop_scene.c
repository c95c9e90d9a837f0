/* drop_scene.c: a 120 Hz loop that drops a large scene without missing a frame.
 *
 *     cc -O2 drop_scene.c -ltmmalloc -o drop_scene
 *     ./drop_scene eager     frees the scene at once, and misses frames
 *     ./drop_scene slack     frees it in the time that each frame has left over
 *     ./drop_scene worker    hands it to another thread
 *
 * A second argument sets the number of entities. */
#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <tmmalloc/rc.h>

#define SECOND UINT64_C(1000000000)
#define FRAME (SECOND / 120)
#define MARGIN (FRAME / 4) /* of each frame, kept free of clean-up */

struct mesh {
    void *vertices, *material;
};

struct entity {
    struct entity *first_child, *next_sibling;
    struct mesh *mesh;
    float position[3];
};

static _Atomic size_t meshes_closed;

/* A real one would give the mesh's buffers back to the graphics driver. */
static void close_mesh(void *mesh) {
    (void)mesh;
    meshes_closed++;
}

static const size_t mesh_refs[] = {offsetof(struct mesh, vertices),
                                   offsetof(struct mesh, material)};
static tm_rc_type mesh_type = {.name = "mesh",
                               .size = sizeof(struct mesh),
                               .refs = mesh_refs,
                               .ref_count = 2,
                               .close = close_mesh};

static const size_t entity_refs[] = {offsetof(struct entity, first_child),
                                     offsetof(struct entity, next_sibling),
                                     offsetof(struct entity, mesh)};
static tm_rc_type entity_type = {
    .name = "entity", .size = sizeof(struct entity), .refs = entity_refs, .ref_count = 3};

static void require(bool success) {
    if (!success) {
        perror("drop_scene");
        exit(1);
    }
}

/* A long row of groups of eight entities. */
static struct entity *load_scene(size_t entities, void *material) {
    struct entity *scene = NULL;
    for (size_t i = 0; i < entities; i++) {
        struct entity *entity = tm_rc_new(&entity_type);
        require(entity && (entity->mesh = tm_rc_new(&mesh_type)));
        require((entity->mesh->vertices = tm_rc_new_bytes(36)));
        entity->mesh->material = tm_rc_retain(material);
        struct entity **row = i % 8 ? &scene->first_child : &scene;
        entity->next_sibling = *row;
        *row = entity;
    }
    return scene;
}

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

static void sleep_until(uint64_t when) {
    struct timespec time = {.tv_sec = (time_t)(when / SECOND), .tv_nsec = (long)(when % SECOND)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL) == EINTR)
        continue;
}

int main(int argc, char **argv) {
    const char *way = argc > 1 ? argv[1] : "";
    bool slack = strcmp(way, "slack") == 0, worker = strcmp(way, "worker") == 0;
    long entities = argc > 2 ? strtol(argv[2], NULL, 10) : 2000000;
    if ((!slack && !worker && strcmp(way, "eager") != 0) || entities <= 0) {
        fputs("usage: drop_scene eager|slack|worker [ENTITIES]\n", stderr);
        return 2;
    }

    /* The material outlives the scene, so a worker and this thread would both count it. */
    TM_RC_SCOPED void *material = tm_rc_new_bytes(4096);
    tm_queue *queue = tm_queue_create();
    require(material && queue);
    if (worker)
        require(tm_rc_share(material) == 0 && tm_queue_start_worker(queue, 5) == 0);
    struct entity *scene = load_scene((size_t)entities, material);

    uint64_t longest = 0;
    unsigned frames = 0, missed = 0;
    for (bool cleaning = true; cleaning; frames++) {
        uint64_t start = now();
        sleep_until(start + FRAME / 4); /* stands for simulating and drawing */

        if (worker) /* the level is over; in later frames scene is NULL, which is accepted */
            tm_rc_release_to(queue, scene);
        else if (slack)
            tm_rc_release_later(scene);
        else
            tm_rc_release(scene);
        scene = NULL;

        cleaning = tm_rc_drain_until(start + FRAME - MARGIN) || tm_queue_backlog(queue);
        uint64_t took = now() - start;
        longest = took > longest ? took : longest;
        missed += (unsigned)(took / FRAME);
        sleep_until(start + FRAME);
    }
    tm_queue_destroy(queue);
    printf("%zu of %ld meshes closed; frames: %u, missed: %u, longest: %.1f of %.1f ms\n",
           (size_t)meshes_closed, entities, frames, missed, (double)longest / 1e6, 1e3 / 120);
    return 0;
}
