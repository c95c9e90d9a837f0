/* background.c: the thread polls, because waking it would be a system call of the program's. */
#include "heap/background.h"

#include "heap/cache/depot.h"
#include "heap/chores.h"
#include "heap/start.h"
#include "options/options.h"
#include "os/daemon.h"
#include "os/text.h"

#include <errno.h>
#include <unistd.h>

tm_counter tm_background_is_waiting;
static TM_THREAD_LOCAL size_t counted; /* what the thread had allocated when it forked */

/* A try-lock that the starter takes and hands to the thread. Its acquire and release order one
 * thread's use of the headroom before the next one's. */
static atomic_flag running = ATOMIC_FLAG_INIT;
static tm_counter job_ms;
static void (*_Atomic job)(void); /* relaxed: it is code, not data */

static struct tm_account *const account = &tm_process_heap.account;

/* What the thread remembers of the heap from one turn to the next. */
struct watch {
    size_t demand, misses, used, low, high;
    uint64_t changed_at, fell_at, grew_at;
    size_t to_unpark;
    bool has_kept, refused, missed, needs_tour;
};

static size_t headroom_option(void) { return tm_size_or_none(tm_option(headroom)); }

static int refuse(size_t size) {
    tm_warn("cannot get a headroom of %zu MiB: it must fit the machine's memory, ulimit -v, "
            "vm.overcommit_memory and after mlockall ulimit -l",
            size / TM_MIB);
    return ENOMEM;
}

static bool fill(struct watch *watch, size_t size) {
    int result = size ? tm_headroom_fill(size) : 0;
    if (result < 0 && !watch->refused)
        watch->refused = refuse(size);
    return result > 0;
}

/* Returns whether the program has taken new memory since the last look. */
static bool look(struct watch *watch, uint64_t now_ms) {
    size_t used = 0, grown = tm_read(&tm_headroom.demand) - watch->demand;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        used += arena ? tm_read(&arena->used) : 0;
    }
    if (used + TM_FALL_BYTES < watch->low)
        watch->low = used, watch->fell_at = now_ms, watch->needs_tour = true;
    else if (now_ms - watch->fell_at > 2 * TM_SETTLE_MS)
        watch->low = tm_max(watch->low, used);
    watch->high = tm_max(watch->high, used);
    if (grown || used != watch->used)
        watch->used = used, watch->changed_at = now_ms;
    if (grown) {
        watch->demand += grown, watch->grew_at = now_ms;
        tm_write(&account->given_back, tm_less(tm_read(&account->given_back), grown));
    }
    watch->to_unpark = tm_min(watch->to_unpark + grown, tm_headroom_size());
    if (watch->misses != tm_read(&tm_headroom.misses))
        watch->misses = tm_read(&tm_headroom.misses), watch->missed = watch->needs_tour = true;
    return grown;
}

/* One step towards the idle pages that the heap should have. False if there was none to take. A
 * loop that has missed what went back teaches the account to keep it. */
static bool balance(struct watch *watch, size_t size, uint64_t now_ms) {
    bool split = !tm_headroom_is_huge() || now_ms - watch->fell_at > TM_SETTLE_MS;
    bool moving = tm_min(now_ms - watch->fell_at, now_ms - watch->grew_at) < 2 * TM_SETTLE_MS;
    size_t idle = tm_read(&account->idle) + tm_headroom_surplus();
    size_t kept =
        watch->used / TM_KEPT_SHARE +
        (moving ? size / TM_KEPT_MOVING + tm_read(&account->learnt) : size / TM_KEPT_STILL);
    if (!size || (watch->to_unpark && idle < kept / 2)) {
        size_t bytes = tm_unpark_step();
        watch->to_unpark = bytes ? tm_less(watch->to_unpark, bytes) : 0;
        return bytes || (!size && tm_headroom_sweep(true));
    }
    /* What could not go back at the last change will not now, and trying would cost an idle heap.
     */
    if (idle <= kept || tm_option(purge_delay) == TM_NEVER ||
        now_ms - watch->changed_at > 4 * TM_SETTLE_MS)
        return false;
    size_t committed = tm_read(&account->committed);
    if (!tm_park_step(false) && !(split && (tm_headroom_sweep(true) || tm_park_step(true))))
        return false;
    tm_account_gave_back(account, tm_less(committed, tm_read(&account->committed)));
    return true;
}

/* After a collapse, a few free blocks in depots and sparse slabs can pin much. */
static void tour(struct watch *watch, uint64_t now_ms) {
    bool settled = now_ms - watch->fell_at > TM_SETTLE_MS;
    bool collapsed = settled && watch->used < watch->high / 2;
    if (!settled && !watch->missed)
        return;
    if (collapsed)
        tm_depots_flush();
    if (!tm_park_tour(collapsed))
        return;
    watch->missed = false;
    watch->needs_tour = !settled;
    watch->high = collapsed ? watch->used : watch->high;
}

/* One step, or false if there is nothing to do. Filling comes first. */
static bool keep_headroom(struct watch *watch, uint64_t now_ms) {
    size_t size = headroom_option();
    if (size < tm_headroom_size())
        tm_headroom_drop();
    if (size != tm_headroom_size()) {
        tm_write(&tm_headroom.size, size);
        watch->has_kept = watch->needs_tour = true, watch->refused = false;
    }
    if (!watch->has_kept)
        return false;
    bool grown = look(watch, now_ms), filled = fill(watch, size);
    if (tm_headroom_sweep(false) || filled || balance(watch, size, now_ms) || grown)
        return true;
    if (watch->needs_tour && size)
        tour(watch, now_ms);
    return false;
}

static void *run(void *unused) {
    tm_keeps_headroom = true;
    struct watch watch = {.has_kept = tm_headroom_size(), .needs_tour = true};
    for (uint64_t nap_us = TM_NAP_LEAST_US, job_at = 0, asked_at = tm_os_now_ms();;) {
        uint64_t now_ms = tm_os_now_ms();
        if (now_ms - asked_at >= TM_NAP_AT_EASE_US / 1000 &&
            (asked_at = now_ms, !tm_daemon_goes_on()))
            return unused;
        void (*due)(void) = atomic_load_explicit(&job, memory_order_relaxed);
        if (due && now_ms - job_at >= tm_read(&job_ms))
            job_at = now_ms, due();
        bool moved = keep_headroom(&watch, now_ms);
        nap_us = moved ? TM_NAP_LEAST_US : nap_us;
        if (moved || ((tm_headroom_size() || tm_option(background)) && tm_chores_step()))
            continue;

        uint64_t most_us = tm_headroom_size() ? TM_NAP_MOST_US : TM_NAP_AT_EASE_US;
        if (tm_option(background))
            most_us = tm_min(most_us, tm_max(tm_min(tm_option(purge_delay), 1000), 40) * 250);
        if (due)
            most_us = tm_min(most_us, tm_max(tm_min(tm_read(&job_ms), 1000), 1) * 500);
        tm_os_sleep_us(nap_us);
        nap_us = tm_min(nap_us + nap_us / 4, most_us);
    }
}

static int check_headroom(size_t size) {
    if (size && size < TM_MIB) {
        tm_warn("a headroom of %zu bytes is too small: the least is 1M", size);
        return EINVAL;
    }
    return size && size >> tm_os.page_bits > (size_t)sysconf(_SC_PHYS_PAGES) ? refuse(size) : 0;
}

static int fill_start(size_t size) {
    int result = 1;
    tm_write(&tm_headroom.size, size);
    while (result > 0)
        result = tm_headroom_fill(size / TM_START_SHARE);
    if (result)
        tm_headroom_forget();
    return result ? refuse(size) : 0;
}

int tm_background_start(void) {
    /* A child leaves a large heap shared with its parent: to write to it would copy it. */
    bool shared = tm_read(&tm_background_is_waiting);
    tm_write(&tm_background_is_waiting, 0);
    size_t size = headroom_option();
    int result = size == tm_headroom_size() ? 0 : check_headroom(size);
    if (size && !result && !tm_headroom_size()) {
        if (shared && tm_read(&account->committed) > size)
            tm_os_touch_code();
        else
            tm_reserve_warm(false);
    }
    bool others = tm_option(background) || atomic_load_explicit(&job, memory_order_relaxed);
    bool starts = (others || (size && !result)) &&
                  !atomic_flag_test_and_set_explicit(&running, memory_order_acquire);
    if (starts && size && !result)
        result = fill_start(size);
    if (result)
        tm_options_set("headroom", "0");
    if (!starts)
        return result;
    int error = result && !others ? result
                                  : tm_daemon_spawn(run, tm_option_text(TM_OPTION_background_cpus));
    if (!error)
        return result;
    tm_options_set("headroom", "0");
    tm_headroom_forget();
    atomic_flag_clear_explicit(&running, memory_order_release);
    if (error != result)
        tm_warn("cannot start the background thread (errno %d): raise ulimit -u or -v", error);
    return error;
}

int tm_background_fill(void) {
    int result = tm_background_start();
    for (size_t ms = 0, seen = 0; !result && ms < 1000 && !tm_headroom_is_full(headroom_option());
         ms++) {
        if (seen < tm_read(&account->committed))
            seen = tm_read(&account->committed), ms = 0;
        tm_os_sleep_ms(1);
    }
    return result;
}

int tm_background_every(uint64_t ms, void (*work)(void)) {
    tm_write(&job_ms, (size_t)ms);
    atomic_store_explicit(&job, work, memory_order_relaxed);
    return tm_background_start();
}

void tm_background_after_fork(void) {
    tm_daemon_forget_all();
    tm_headroom_forget();
    tm_park_forget();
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
