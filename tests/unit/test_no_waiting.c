/* test_no_waiting.c: a thread that is stopped anywhere inside a call holds nobody up.
 * A wait would show as a case that never ends. Each case goes on until it has caught enough threads
 * inside an arena. */
#include "heap_tools.h"

#include <sched.h>

enum { VICTIMS = 3, SIZE_BITS = 17 };

static atomic_bool finished;
static sem_t running; /* before that, a thread may hold one of libc's or a sanitizer's locks */

static void *churn_until_finished(void *seed) {
    struct stream stream = seeded_stream((uintptr_t)seed, SIZE_MAX);
    sem_post(&running);
    while (!atomic_load_explicit(&finished, memory_order_relaxed))
        churn(&stream, SIZE_BITS);
    return NULL;
}

static pthread_t start_victim(uintptr_t seed) {
    pthread_t victim = start_thread(churn_until_finished, (void *)seed);
    wait_for(&running);
    return victim;
}

static void churn_a_while(struct stream *stream) {
    for (int turn = 0; turn < 500; turn++)
        churn(stream, SIZE_BITS);
}

static void finish(const pthread_t *threads, size_t count) {
    finished = true;
    while (count--)
        join_thread(threads[count]);
    clear_churned();
    assert_int_equal(busy_arenas(), 0);
    assert_true(tm_verify(NULL));
}

static int stopped[2], resume[2]; /* pipes */

static void pass_bytes(int from, int to, size_t count) {
    for (char byte = 0; count--;)
        REQUIRE((to < 0 || write(to, &byte, 1) == 1) && (from < 0 || read(from, &byte, 1) == 1));
}

static void stop_here(int signal) {
    (void)signal;
    pass_bytes(resume[0], stopped[1], 1);
    pass_bytes(-1, stopped[1], 1);
}

/* Stop the victims wherever they are, again and again, and each time do meanwhile(). */
static void with_stopped_victims(void (*meanwhile)(void), unsigned catches) {
    assert_true(pipe(stopped) == 0 && pipe(resume) == 0);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = stop_here}, NULL);
    pthread_t victims[VICTIMS];
    for (uintptr_t i = 0; i < VICTIMS; i++)
        victims[i] = start_victim(i);
    for (unsigned caught = 0; caught < catches;) {
        usleep(200);
        for (size_t i = 0; i < VICTIMS; i++)
            pthread_kill(victims[i], SIGUSR1);
        pass_bytes(stopped[0], -1, VICTIMS);
        caught += busy_arenas() > 0;
        meanwhile();
        pass_bytes(-1, resume[1], VICTIMS);
        pass_bytes(stopped[0], -1, VICTIMS);
    }
    finish(victims, VICTIMS);
}

static void *churn_once(void *unused) {
    static uint64_t seed = VICTIMS;
    struct stream stream = seeded_stream(seed++, SIZE_MAX);
    churn_a_while(&stream);
    return unused;
}

static void work_in_an_old_and_a_new_thread(void) {
    churn_once(NULL);
    join_thread(start_thread(churn_once, NULL));
}

static void others_go_on_while_threads_are_stopped(void) {
    with_stopped_victims(work_in_an_old_and_a_new_thread, SCALED(32) + 2);
}

static void others_go_on_in_a_reserve(void) {
    set_option("reserve_grow", "off");
    assert_int_equal(tm_reserve(64 * MIB), 0);
    others_go_on_while_threads_are_stopped();
}

static void work_and_verify(void) {
    churn_once(NULL);
    clear_churned();
    tm_trim();
    assert_true(tm_verify(NULL));
}

static void fork_and_work(void) { assert_int_equal(status_of_child(work_and_verify), 0); }

static void a_child_goes_on_without_the_threads_that_it_lost(void) {
    with_stopped_victims(fork_and_work, SCALED(32));
}

static long times_blocked(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

/* On one core the preempted thread cannot run until the urgent one sleeps. */
static void an_urgent_thread_never_waits_for_a_preempted_one(void) {
    skip_if(UNDER_TSAN, "ThreadSanitizer's own locks wait");
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    assert_int_equal(sched_setaffinity(0, sizeof one, &one), 0);
    assert_int_equal(tm_reserve(64 * MIB), 0);
    pthread_t preempted = start_victim(0);
    skip_if(pthread_setschedparam(pthread_self(), SCHED_FIFO,
                                  &(struct sched_param){.sched_priority = 1}),
            "SCHED_FIFO is not permitted");
    struct stream stream = seeded_stream(1, SIZE_MAX);
    for (unsigned caught = 0; caught < SCALED(100);) {
        usleep(500);
        caught += busy_arenas() > 0;
        long before = times_blocked();
        churn_a_while(&stream);
        /* Being stopped from outside, by a debugger or job control, blocks once too. */
        static unsigned blocked;
        blocked += times_blocked() != before;
        assert_in_range(blocked, 0, 2);
    }
    finish(&preempted, 1);
}

/* The lowest free key is dealt out, so a gap would show one that the call made. */
static void the_first_call_has_no_key_left_to_make(void) {
    pthread_key_t before, after;
    assert_int_equal(pthread_key_create(&before, NULL), 0);
    assert_non_null(tm_malloc(1));
    assert_int_equal(pthread_key_create(&after, NULL), 0);
    assert_int_equal(after, before + 1);
}

int main(void) {
    sem_init(&running, 0, 0);
    const struct CMUnitTest tests[] = {
        ISOLATED(others_go_on_while_threads_are_stopped),
        ISOLATED(others_go_on_in_a_reserve),
        ISOLATED(a_child_goes_on_without_the_threads_that_it_lost),
        ISOLATED(an_urgent_thread_never_waits_for_a_preempted_one),
        ISOLATED(the_first_call_has_no_key_left_to_make),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
