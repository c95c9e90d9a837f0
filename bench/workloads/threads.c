/* threads.c: seconds for the same amount of work, split among 2 or 64 threads. */
#include "common.h"
#include <stdatomic.h>

enum { MAX_THREADS = 64, OWN_SLOTS = 1024, SLOTS = MAX_THREADS * OWN_SLOTS };

static _Alignas(128) void *_Atomic slots[SLOTS];
static pthread_barrier_t start_line;

struct share {
    size_t first, count, rounds;
    uint64_t rng;
};

/* Replaces the blocks in random slots. The exchange pairs with itself: it hands a block over. */
static void *replace(void *arg) {
    struct share s = *(struct share *)arg;
    pthread_barrier_wait(&start_line);
    for (size_t n = 0; n < s.rounds; n++) {
        char *block = must(malloc(random_size(&s.rng, 4, 10)));
        *block = 1;
        free(atomic_exchange(&slots[s.first + (next_random(&s.rng) & (s.count - 1))], block));
    }
    return NULL;
}

/* Each thread works on `reach` slots: its own part, or all of them. */
static void run(size_t threads, size_t reach, size_t rounds) {
    struct share shares[MAX_THREADS];
    pthread_t thread[MAX_THREADS];
    pthread_barrier_init(&start_line, NULL, (unsigned)threads);
    for (size_t i = 0; i < threads; i++) {
        shares[i] = (struct share){i * reach % SLOTS, reach, rounds / threads, first_seed() + i};
        thread[i] = spawn(replace, &shares[i]);
    }
    for (size_t i = 0; i < threads; i++)
        pthread_join(thread[i], NULL);
}

/* Every thread frees only what it allocated. */
static void private_2(void) { run(2, OWN_SLOTS, 120000000); }
static void private_64(void) { run(64, OWN_SLOTS, 120000000); }

/* Any thread frees any block. */
static void shared_2(void) { run(2, SLOTS, 24000000); }
static void shared_64(void) { run(64, SLOTS, 24000000); }

static const struct workload workloads[] = {
    {"private-2", private_2},
    {"private-64", private_64},
    {"shared-2", shared_2},
    {"shared-64", shared_64},
};

int main(int argc, char **argv) {
    time_workload(choose(argc, argv, workloads, COUNT(workloads)));
    return 0;
}
