/* background.c: the thread polls, because waking it would be a system call of the program's. */
#include "heap/background.h"

#include "heap/chores.h"
#include "heap/start.h"
#include "options/options.h"
#include "os/daemon.h"
#include "os/text.h"

#include <errno.h>

tm_counter tm_background_is_waiting;
static TM_THREAD_LOCAL size_t counted; /* what the thread had allocated when it forked */

/* A try-lock that the starter takes and hands to the thread. Its acquire and release order one
 * thread's use of the headroom before the next one's. */
static atomic_flag running = ATOMIC_FLAG_INIT;
static tm_counter job_ms;
static void (*_Atomic job)(void); /* relaxed: it is code, not data */

static struct tm_account *const account = &tm_process_heap.account;

static size_t headroom_option(void) { return tm_size_or_none(tm_option(headroom)); }

/* Returns how many pieces it added, or -1 if it came to an end before the target. */
static long fill(size_t target) {
    long pieces = 0;
    for (int result; (result = tm_headroom_fill(account, target)); pieces++)
        if (result < 0)
            return -1;
    return pieces;
}

/* Follow the option. False, after one line on stderr, if a headroom cannot be had. */
static bool resize_headroom(void) {
    size_t size = headroom_option(), before = tm_headroom_size();
    if (size == before)
        return true;
    if (size < before)
        tm_headroom_drop(account);
    if (!before)
        tm_reserve_warm(false);
    tm_write(&tm_headroom.size, size);
    if (!size || fill(size / 2 + size / 32) >= 0)
        return true;
    tm_warn("cannot get a headroom of %zu MiB: raise the option limit, ulimit -v or -l, or "
            "vm.overcommit_memory, or ask for less",
            size / TM_MIB);
    return false;
}

/* While the heap moves, holes are kept for its next move. Filling comes first, at every turn. */
static bool keep_headroom(bool still) {
    static size_t demand_seen, to_unpark;
    size_t size = tm_headroom_size(), demand = tm_read(&tm_headroom.demand);
    bool moved = demand != demand_seen;
    to_unpark = tm_min(to_unpark + (demand - demand_seen), size);
    demand_seen = demand;
    for (bool worked = true; worked; moved |= worked) {
        moved |= size && fill(size) > 0;
        size_t kept = size / 8 + tm_account_used(account) / TM_IDLE_SHARE / 2;
        kept += still ? 0 : size / 4 + tm_read(&account->learnt);
        size_t idle = tm_read(&account->idle), unparked = 0;
        if (!size || (to_unpark && idle < kept / 2))
            unparked = tm_unpark_step();
        to_unpark = unparked ? tm_less(to_unpark, unparked) : 0;
        worked = tm_headroom_sweep() || unparked || tm_chores_step() ||
                 (size && idle > kept && tm_option(purge_delay) != TM_NEVER && tm_park_step());
    }
    if (moved)
        tm_park_sweep();
    return moved;
}

static void *run(void *unused) {
    tm_keeps_headroom = true;
    uint64_t nap_us = TM_NAP_LEAST_US, now_ms = tm_os_now_ms(), moved_at = now_ms, job_at = 0;
    size_t demand = 0;
    bool has_kept = false;
    for (uint64_t asked_at = now_ms;; tm_os_sleep_us(nap_us)) {
        now_ms = tm_os_now_ms();
        if (now_ms - asked_at >= TM_NAP_AT_EASE_US / 1000 &&
            (asked_at = now_ms, !tm_daemon_goes_on()))
            break;
        resize_headroom();
        has_kept |= tm_headroom_size() != 0;
        if (demand != tm_read(&tm_headroom.demand))
            demand = tm_read(&tm_headroom.demand), moved_at = now_ms;
        bool moved = has_kept && keep_headroom(now_ms - moved_at >= tm_option(purge_delay));
        while (tm_option(background) && tm_chores_step())
            continue;
        void (*due)(void) = atomic_load_explicit(&job, memory_order_relaxed);
        if (due && now_ms - job_at >= tm_read(&job_ms))
            job_at = now_ms, due();

        uint64_t most_us = tm_headroom_size() ? TM_NAP_MOST_US : TM_NAP_AT_EASE_US;
        if (tm_option(background))
            most_us = tm_min(most_us, tm_max(tm_min(tm_option(purge_delay), 1000), 40) * 250);
        if (due)
            most_us = tm_min(most_us, tm_max(tm_min(tm_read(&job_ms), 1000), 1) * 500);
        nap_us = moved ? TM_NAP_LEAST_US : tm_min(nap_us + nap_us / 4, most_us);
    }
    return unused;
}

int tm_background_start(void) {
    tm_write(&tm_background_is_waiting, 0);
    if (!tm_option(background) && !headroom_option() &&
        !atomic_load_explicit(&job, memory_order_relaxed))
        return 0;
    if (headroom_option() && headroom_option() < TM_MIB) {
        tm_warn("a headroom of %zu bytes is too small: the least is 1M", headroom_option());
        tm_options_set("headroom", "0");
        return EINVAL;
    }
    if (atomic_flag_test_and_set_explicit(&running, memory_order_acquire)) {
        /* The thread follows the option. Wait for it, but not for ever: it may be starved. */
        for (int ms = 0; ms < 10 * TM_INSIST_MS && !tm_keeps_headroom &&
                         !tm_headroom_is_ready(headroom_option());
             ms++)
            tm_os_sleep_ms(1);
        return 0;
    }
    int result = resize_headroom() ? 0 : ENOMEM;
    if (result) {
        tm_options_set("headroom", "0");
        tm_headroom_forget(account);
    }
    int error = tm_daemon_spawn(run, tm_option_text(TM_OPTION_background_cpus));
    if (!error)
        return result;
    tm_headroom_forget(account);
    atomic_flag_clear_explicit(&running, memory_order_release);
    tm_warn("cannot start the background thread (errno %d): raise ulimit -u or -v", error);
    return error;
}

int tm_background_every(uint64_t ms, void (*work)(void)) {
    tm_write(&job_ms, (size_t)ms);
    atomic_store_explicit(&job, work, memory_order_relaxed);
    return tm_background_start();
}

void tm_background_after_fork(void) {
    tm_daemon_forget_all();
    tm_headroom_forget(account);
    bool wanted = atomic_flag_test_and_set_explicit(&running, memory_order_relaxed);
    atomic_flag_clear_explicit(&running, memory_order_relaxed);
    if (wanted || tm_read(&tm_background_is_waiting))
        tm_write(&tm_background_is_waiting, 1);
    tm_chores_lend();
    counted = tm_self.cache ? tm_read(&tm_self.cache->allocated) : 0;
}

void tm_background_resume(void) {
    if (!tm_self.nested && tm_self.cache &&
        tm_read(&tm_self.cache->allocated) - counted >= TM_CHILD_BYTES) {
        int saved = errno;
        tm_background_start();
        errno = saved;
    }
}
