/* endings.c: programs that lose 1234 bytes, and then do not simply return from main(). */
#include "../drop_in/cases.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

static void *volatile global, *volatile spacer;

/* The copies of the pointer in dead frames would hide the leak. */
static void wipe_stack(void) {
    volatile char room[16 * KIB];
    for (size_t i = 0; i < sizeof room; i++)
        room[i] = 0;
}

static void lose(void) {
    spacer = spacer ? spacer : malloc(1); /* takes the place that main() still points to */
    global = malloc(1234);
    global = NULL;
    wipe_stack();
}

static int signal_asked(void) { return (int)strtol(getenv("SIGNAL"), NULL, 10); }

CASE(killed) {
    lose();
    kill(getpid(), signal_asked());
}

CASE(aborts) {
    lose();
    abort();
}

CASE(ends_at_once) { _exit(3); }

static void *churn_for_ever(void *seed) {
    for (;;)
        churn((unsigned)(uintptr_t)seed, 1000);
    return NULL;
}

/* The signal finds its thread inside the allocator, most of the time. */
CASE(killed_while_busy) {
    lose();
    pthread_t other = start_thread(churn_for_ever, NULL, STACK);
    usleep(5000);
    pthread_kill(other, signal_asked());
    churn_for_ever((void *)1);
}

static void *die_far_down(void *unused) {
    volatile char room[3 * KIB];
    room[0] = 0;
    raise(SIGTERM + room[0]);
    return unused;
}

CASE(killed_on_a_small_stack) {
    lose();
    join(start_thread(die_far_down, NULL, PTHREAD_STACK_MIN));
}

static void end_in_own_way(int number) { _exit(number); }

CASE(has_a_handler) {
    struct sigaction before;
    CHECK(sigaction(SIGTERM, NULL, &before) == 0 && before.sa_handler == SIG_DFL);
    CHECK(signal(SIGTERM, end_in_own_way) == SIG_DFL);
    raise(SIGTERM);
}

static void clean_up_and_die(int number) {
    signal(number, SIG_DFL);
    raise(number);
}

CASE(dies_after_its_handler) {
    lose();
    signal(SIGTERM, clean_up_and_die);
    raise(SIGTERM);
}

static void raise_again(int number) { raise(number); }

CASE(dies_after_a_handler_for_once) {
    lose();
    sigaction(SIGTERM, &(struct sigaction){.sa_handler = raise_again, .sa_flags = SA_RESETHAND},
              NULL);
    raise(SIGTERM);
}

static void count_child(int number) { _exit(number); }

/* Neither the search nor the symboliser leaves a trace. */
CASE(is_asked) {
    int ends[2];
    char *volatile guarded = aligned_alloc(64 * KIB, 64 * KIB);
    CHECK(pipe(ends) == 0 && mprotect(guarded, 64 * KIB, PROT_NONE) == 0);
    signal(SIGCHLD, count_child);
    lose();
    kill(getpid(), signal_asked());
    CHECK(write(ends[1], guarded, 1) == -1 && errno == EFAULT);
    CHECK(waitpid(-1, NULL, WNOHANG | __WALL) == -1 && errno == ECHILD);
    lose();
    kill(getpid(), signal_asked());
    _exit(0);
}

CASE(hits_the_limit) {
    CHECK(!malloc(1024 * MIB));
    lose();
    for (void **block; (block = malloc(MIB)); global = block)
        *block = global;
    CHECK(errno == ENOMEM && !malloc(MIB));
    _exit(0);
}

CASE(maps_its_own_memory) {
    char *own = mmap(NULL, 64 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memset(own, 1, 64 * MIB);
}
