/* frame_loop.c: a game's loop at 120 Hz, which streams levels in, plays them and drops them. It
 * knows only malloc and free, and prints each frame's time and the memory that is resident.
 *
 *     cc -O2 frame_loop.c -o frame_loop
 *     ./frame_loop > glibc.txt
 *     tmmalloc run --headroom=64M ./frame_loop > headroom.txt
 *     ./plot_frames.py frames.png glibc.txt headroom.txt
 *
 * The arguments are the levels' sizes in MiB. */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)
#define SECOND UINT64_C(1000000000)
#define FRAME (SECOND / 120)
#define DRAWING (FRAME / 4)      /* what a frame takes besides its memory */
#define LOAD_PER_FRAME (4 * MIB) /* as from a fast disk */

enum { PLAYED_FRAMES = 90, MENU_FRAMES = 90, PARTICLES = 500, ENTITIES_PER_ASSET = 20 };

struct thing {
    struct thing *next;
};

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

/* From 2^low up to 2^high. Every run has the same sizes. */
static size_t some_size(unsigned low, unsigned high) {
    static uint64_t state;
    state = state * 6364136223846793005U + 1442695040888963407U;
    size_t power = (size_t)1 << (low + (state >> 56) % (high - low));
    return power + (size_t)(state >> 32) % power;
}

static size_t add(struct thing **list, size_t size) {
    struct thing *thing = malloc(size);
    if (!thing) {
        perror("frame_loop");
        exit(1);
    }
    memset(thing, 1, size);
    thing->next = *list;
    *list = thing;
    return size;
}

static void drop(struct thing **list) {
    for (struct thing *thing; (thing = *list); free(thing))
        *list = thing->next;
}

/* Meshes and textures, and the entities that use them. */
static size_t load_some(struct thing **level) {
    size_t bytes = 0;
    while (bytes < LOAD_PER_FRAME) {
        bytes += add(level, some_size(14, 21));
        for (int i = 0; i < ENTITIES_PER_ASSET; i++)
            bytes += add(level, some_size(5, 10));
    }
    return bytes;
}

static size_t resident_mib(void) {
    char line[128] = "0 0";
    FILE *file = fopen("/proc/self/statm", "r");
    if (file) {
        (void)!fgets(line, sizeof line, file);
        (void)fclose(file);
    }
    return strtoul(strchr(line, ' '), NULL, 10) * (size_t)getpagesize() / MIB;
}

static void finish_frame(uint64_t start) {
    struct thing *particles = NULL;
    for (int i = 0; i < PARTICLES; i++)
        add(&particles, some_size(4, 9));
    for (uint64_t until = now() + DRAWING; now() < until;)
        continue;
    drop(&particles);

    double ms = (double)(now() - start) / 1e6;
    printf("%.3f %zu\n", ms, resident_mib());
    struct timespec next = {(time_t)((start + FRAME) / SECOND), (long)((start + FRAME) % SECOND)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL) == EINTR)
        continue;
}

static void play(size_t level_bytes) {
    struct thing *level = NULL;
    for (size_t loaded = 0; loaded < level_bytes;) {
        uint64_t start = now();
        loaded += load_some(&level);
        finish_frame(start);
    }
    for (int frame = 0; frame < PLAYED_FRAMES + MENU_FRAMES; frame++) {
        uint64_t start = now();
        if (frame == PLAYED_FRAMES)
            drop(&level);
        finish_frame(start);
    }
}

int main(int argc, char **argv) {
    static const char *const usual[] = {"300", "150", "500", NULL};
    puts("ms resident_mib");
    const char *const *levels = argc > 1 ? (const char *const *)argv + 1 : usual;
    for (const char *const *level = levels; *level; level++) {
        char *end;
        long mib = strtol(*level, &end, 10);
        if (*end || mib <= 0 || (size_t)mib > SIZE_MAX / MIB) {
            (void)fprintf(stderr, "frame_loop: \"%s\" is not a size in MiB\n", *level);
            return 2;
        }
        play((size_t)mib * MIB);
    }
    return 0;
}
