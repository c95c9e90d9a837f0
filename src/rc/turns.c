/* turns.c: a count of players for each role. */
#include "rc/turns.h"

#include "heap/hooks.h"
#include "heap/start.h"

#include <time.h>

enum { PAUSE_NS = 50000 }; /* well within the millisecond for which a worker gives way */

/* A thread adds itself and then reads the opposite's count. Sequentially consistent, so that of two
 * opposed threads at least one sees the other. */
static _Atomic unsigned players[TM_ROLES];
static TM_THREAD_LOCAL unsigned own[TM_ROLES];
static _Atomic bool refused[TM_ROLES]; /* relaxed: a hint, for fairness */

void tm_turn_seize(enum tm_role role) {
    atomic_fetch_add(&players[role], 1);
    own[role]++;
}

void tm_turn_end(enum tm_role role) {
    own[role]--;
    atomic_fetch_sub(&players[role], 1);
}

bool tm_turn_try(enum tm_role role) {
    unsigned opposite = role ^ 1;
    bool gives_way = role == TM_ROLE_TAKER || role == TM_ROLE_DRAINER;
    if (gives_way && atomic_load_explicit(&refused[opposite], memory_order_relaxed)) {
        atomic_store_explicit(&refused[opposite], false, memory_order_relaxed);
        return false;
    }
    tm_turn_seize(role);
    if (atomic_load(&players[opposite]) == own[opposite])
        return true;
    tm_turn_end(role);
    atomic_store_explicit(&refused[role], true, memory_order_relaxed);
    return false;
}

void tm_turn_pause(void) {
    clock_nanosleep(CLOCK_MONOTONIC, 0, &(struct timespec){.tv_nsec = PAUSE_NS}, NULL);
}

static void forget_other_threads(void) {
    for (unsigned role = 0; role < TM_ROLES; role++)
        atomic_store(&players[role], own[role]);
}

__attribute__((constructor)) static void start(void) {
    if (tm_start_if_bound())
        tm_hook_add(TM_EVENT_FORK_CHILD, forget_other_threads);
}
