/* headroom.c: two runs of ready memory. The newer lies at the start of an area of address space,
 * and grows into it. The older is what was left when the last area ran out. */
#include "heap/pages/headroom.h"

#include "base/handoff.h"
#include "heap/policy.h"
#include "options/options.h"

enum { LENGTH_BITS = 30, TAKE_TRIES = 8, SWEEP_BATCH = 16 };

struct tm_headroom tm_headroom;
TM_THREAD_LOCAL bool tm_keeps_headroom;

/* A run is its start and its length, both in granules, in one word. The addition of a piece is a
 * release, and pairs with the acquire that takes it. */
static _Alignas(8) _Atomic uint64_t runs[2];
static _Atomic unsigned newer; /* relaxed: it only says which run to spare */

static struct tm_account *_Atomic charged; /* relaxed: it is set before the first piece is added */
static struct tm_span area;                /* what the newer run has yet to grow into */

struct leftover {
    struct tm_handoff_link link;
    size_t bytes;
};
static struct tm_handoff leftovers;

static size_t length_of(uint64_t run) { return (size_t)(run % (1 << LENGTH_BITS)) * TM_GRANULE; }
static char *start_of(uint64_t run) {
    return (char *)(uintptr_t)((run >> LENGTH_BITS) * TM_GRANULE);
}

static size_t ready_in(unsigned index) {
    return length_of(atomic_load_explicit(&runs[index], memory_order_relaxed));
}

/* Giving back part of a huge page makes the rest fault, so they are dealt out whole. */
static bool uses_huge_pages(void) {
    return tm_option(huge_pages) && tm_headroom_size() >= TM_PIECE_SHARE * TM_HUGE_PAGE;
}

/* Twice the thread's greatest lag, since only half of a headroom is sure to be in one piece. */
static void note_demand(size_t bytes) {
    size_t lag = tm_add_shared(&tm_headroom.demand, bytes) - tm_read(&tm_headroom.met);
    tm_raise(&tm_headroom.needed, lag <= PTRDIFF_MAX ? 2 * lag : 0);
}

char *tm_headroom_take(size_t *bytes) {
    if (!tm_headroom_size())
        return NULL;
    size_t length = tm_round_up(*bytes, uses_huge_pages() ? TM_HUGE_PAGE : tm_mapping_unit());
    uint64_t granules = length / TM_GRANULE;
    unsigned index = !atomic_load_explicit(&newer, memory_order_relaxed);
    for (unsigned tries = 0; tries < TAKE_TRIES; tries++) {
        TM_STEP();
        uint64_t run = atomic_load_explicit(&runs[index], memory_order_relaxed);
        if (length_of(run) < length) {
            index = !index;
        } else if (atomic_compare_exchange_strong_explicit(
                       &runs[index], &run, run + (granules << LENGTH_BITS) - granules,
                       memory_order_acquire, memory_order_relaxed)) {
            note_demand(*bytes = length);
            tm_account_refund(atomic_load_explicit(&charged, memory_order_relaxed), length);
            return start_of(run);
        }
    }
    return NULL;
}

bool tm_headroom_is_ready(size_t size) {
    return tm_headroom_size() == size && ready_in(0) + ready_in(1) >= size / 2 + size / 32;
}

void tm_headroom_give(char *start, size_t bytes) {
    struct leftover *leftover = (struct leftover *)start;
    leftover->bytes = bytes;
    tm_handoff_push(&leftovers, &leftover->link, &leftover->link, 1);
}

void tm_headroom_note_growth(size_t bytes) {
    if (!tm_headroom_size() || tm_keeps_headroom)
        return;
    tm_add_shared(&tm_headroom.misses, 1);
    note_demand(bytes);
}

bool tm_headroom_sweep(void) {
    struct tm_handoff_link *links[SWEEP_BATCH];
    size_t count = tm_handoff_take(&leftovers, links, SWEEP_BATCH);
    for (size_t i = 0; i < count; i++) {
        size_t bytes = ((struct leftover *)links[i])->bytes;
        if (!tm_os_unmap(links[i], bytes))
            tm_os_purge(links[i], bytes);
    }
    return count;
}

/* Only the length is taken, so that the newer run can go on where it ended. */
static void drop_run(struct tm_account *account, unsigned index) {
    uint64_t run = atomic_load_explicit(&runs[index], memory_order_relaxed), granules;
    do /* bulk work: a failure means that another thread has made progress */
        granules = length_of(run) / TM_GRANULE;
    while (granules && !atomic_compare_exchange_weak_explicit(
                           &runs[index], &run, run + (granules << LENGTH_BITS) - granules,
                           memory_order_acquire, memory_order_relaxed));
    if (granules) {
        tm_os_unmap(start_of(run), length_of(run));
        tm_account_refund(account, length_of(run));
    }
}

void tm_headroom_drop(struct tm_account *account) {
    drop_run(account, 0);
    drop_run(account, 1);
}

/* The area that the parent's thread was changing may be torn, and it holds no memory: it is left.
 */
void tm_headroom_forget(struct tm_account *account) {
    tm_write(&tm_headroom.size, 0);
    area = (struct tm_span){0};
    tm_headroom_drop(account);
    while (tm_headroom_sweep())
        continue;
}

static bool open_area(struct tm_account *account, size_t least) {
    size_t bytes = least <= SIZE_MAX / TM_AREA_FACTOR / 2 ? least * TM_AREA_FACTOR : least;
    enum tm_page_advice advice = uses_huge_pages() ? TM_PAGES_HUGE : TM_PAGES_SMALL;
    char *start = tm_os_reserve(bytes, advice);
    if (!start && !(start = tm_os_reserve(bytes = least, advice)))
        return false;
    if (area.start != area.end)
        tm_os_unmap(area.start, (size_t)(area.end - area.start));
    area = (struct tm_span){start, start + bytes};
    unsigned index = !atomic_load_explicit(&newer, memory_order_relaxed);
    drop_run(account, index);
    atomic_store_explicit(&charged, account, memory_order_relaxed);
    atomic_store_explicit(&runs[index], (uint64_t)((uintptr_t)start / TM_GRANULE) << LENGTH_BITS,
                          memory_order_relaxed);
    atomic_store_explicit(&newer, index, memory_order_relaxed);
    return true;
}

int tm_headroom_fill(struct tm_account *account, size_t target) {
    size_t size = tm_headroom_size(), piece = uses_huge_pages() ? TM_HUGE_PAGE : TM_PURGE_STEP;
    unsigned index = atomic_load_explicit(&newer, memory_order_relaxed);
    /* A block of half the headroom must fit in one run, with its segment's header. */
    size_t in_one = tm_min(target, size / 2 + size / 64 + piece);
    size_t demand = tm_read(&tm_headroom.demand), older = ready_in(!index);
    if (older >= target || ready_in(index) >= tm_max(in_one, target - older)) {
        tm_write(&tm_headroom.met, demand);
        return 0;
    }
    if ((size_t)(area.end - area.start) < piece)
        return open_area(account, tm_round_up(size, TM_HUGE_PAGE)) ? 1 : -1;
    if (!tm_account_charge(account, piece))
        return -1;
    if (!tm_map_prepare(area.start, piece) || !tm_os_enable(area.start, piece)) {
        tm_account_refund(account, piece);
        return -1;
    }
    tm_os_touch(area.start, piece);
    tm_map_touch(area.start, piece);
    area.start += piece;
    tm_add(&tm_headroom.met, tm_min(piece, demand - tm_read(&tm_headroom.met)));
    atomic_fetch_add_explicit(&runs[index], piece / TM_GRANULE, memory_order_release);
    return 1;
}
