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
    size_t demand, misses, used, idle;
    size_t low, high; /* of use: where its last fall ended, and its peak since the last collapse */
    uint64_t changed_at, fell_at, grew_at;
    size_t to_unpark; /* growth that parked holes have yet to match */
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

static size_t idle_bytes(void) { return tm_read(&account->idle) + tm_headroom_surplus(); }

/* All that is mapped but the arenas' free space, so with huge blocks and separate heaps. */
static size_t used_bytes(void) {
    size_t spare = 0;
    for (unsigned i = 0; i < tm_heap_arena_count(&tm_process_heap); i++) {
        struct tm_arena *arena = tm_heap_arena(&tm_process_heap, i);
        spare += arena ? tm_read(&arena->pages.mapped) - tm_read(&arena->used) : 0;
    }
    return tm_less(tm_read(&account->mapped), spare);
}

/* Returns whether the program has taken new memory since the last look. */
static bool look(struct watch *watch, uint64_t now_ms) {
    size_t used = used_bytes(), idle = idle_bytes(), misses = tm_read(&tm_headroom.misses);
    size_t grown = tm_read(&tm_headroom.demand) - watch->demand;
    if (used + TM_FALL_BYTES < watch->low)
        watch->low = used, watch->fell_at = now_ms, watch->needs_tour = true;
    else if (now_ms - watch->fell_at > (uint64_t)2 * TM_SETTLE_MS)
        watch->low = tm_max(watch->low, used);
    watch->high = tm_max(watch->high, used);
    if (misses != watch->misses)
        watch->missed = watch->needs_tour = true;
    if (grown || misses != watch->misses) {
        watch->grew_at = watch->changed_at = now_ms;
        tm_write(&account->given_back, tm_less(tm_read(&account->given_back), grown));
    } else if (used != watch->used || idle != watch->idle) {
        watch->changed_at = now_ms;
    }
    watch->to_unpark = tm_min(watch->to_unpark + grown, tm_headroom_size());
    watch->demand += grown, watch->misses = misses, watch->used = used, watch->idle = idle;
    return grown;
}

/* One step towards the idle pages that the heap should have. False if there was none to take. A
 * loop that has missed what went back teaches the account to keep it. */
static bool balance(struct watch *watch, size_t size, uint64_t now_ms) {
    bool split = !tm_headroom_is_huge() || now_ms - watch->fell_at > TM_SETTLE_MS;
    bool moving = tm_min(now_ms - watch->fell_at, now_ms - watch->grew_at) < 2 * TM_SETTLE_MS;
    size_t idle = idle_bytes();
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

/* Returns 0, or an errno value with the option as it was before. */
static int accept_headroom(void) {
    size_t size = headroom_option(), before = tm_headroom_size();
    int result = 0;
    if (size && size < TM_MIB) {
        tm_warn("a headroom of %zu bytes is too small: the least is 1M", size);
        result = EINVAL;
    } else if (size && size >> tm_os.page_bits > (size_t)sysconf(_SC_PHYS_PAGES)) {
        result = refuse(size);
    }
    if (result) /* relaxed, as for any option */
        atomic_store_explicit(&tm_option_values[TM_OPTION_headroom], before == size ? 0 : before,
                              memory_order_relaxed);
    return result;
}

static void give_up_headroom(void) {
    tm_options_set("headroom", "0");
    tm_headroom_forget();
}

static int fill_start(size_t size) {
    int result = 1;
    tm_write(&tm_headroom.size, size);
    while (size && result > 0)
        result = tm_headroom_fill(size / TM_START_SHARE);
    if (result >= 0)
        return 0;
    give_up_headroom();
    return refuse(size);
}

static bool is_wanted(void) {
    return headroom_option() || tm_option(background) ||
           atomic_load_explicit(&job, memory_order_relaxed);
}

int tm_background_start(void) {
    /* A child leaves a large heap shared with its parent: to write to it would copy it. */
    bool shared = tm_read(&tm_background_is_waiting);
    tm_write(&tm_background_is_waiting, 0);
    int result = accept_headroom();
    if (headroom_option() && !tm_headroom_size()) {
        if (shared && tm_read(&account->mapped) > headroom_option())
            tm_os_touch_code();
        else
            tm_reserve_warm(false);
    }
    if (!is_wanted() || atomic_flag_test_and_set_explicit(&running, memory_order_acquire))
        return result;
    result = result ? result : fill_start(headroom_option());
    bool wanted = is_wanted();
    int error = wanted ? tm_daemon_spawn(run, tm_option_text(TM_OPTION_background_cpus)) : 0;
    if (error) {
        give_up_headroom();
        tm_warn("cannot start the background thread (errno %d): raise ulimit -u or -v", error);
    }
    if (error || !wanted)
        atomic_flag_clear_explicit(&running, memory_order_release);
    return error ? error : result;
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
