/* headroom.c: two runs of ready memory. The newer lies at the start of an area of address space,
 * and grows into it. The older is what was left when the last area ran out. */
#include "heap/pages/headroom.h"

#include "base/handoff.h"
#include "heap/policy.h"
#include "options/options.h"

#include <string.h>

enum { LENGTH_BITS = 30, TAKE_TRIES = 64, SCRAP_LISTS = 256 };

TM_THREAD_LOCAL bool tm_keeps_headroom;

/* A run is its start and its length, both in granules, in one word. The addition of a piece is a
 * release, and pairs with the acquire that takes it. */
static _Alignas(8) _Atomic uint64_t runs[2];
static _Atomic unsigned newer; /* relaxed: it only says which run to spare */
static struct tm_span area;    /* what the newer run has yet to grow into */

/* At the start of a range that is to be unmapped. */
struct leftover {
    struct tm_handoff_link link;
    struct leftover *next_scrap;
    size_t bytes;
    bool segment;
};
static struct tm_handoff leftovers;
static tm_lock taking; /* from leftovers; never held in the kernel */
static tm_counter leftover_bytes;

/* A scrap is part of a huge page, and waits for the rest. They are hashed by that page. */
static struct leftover *scraps[SCRAP_LISTS];
static size_t scrap_bytes;

static size_t length_of(uint64_t run) { return (size_t)(run % (1 << LENGTH_BITS)) * TM_GRANULE; }

static size_t ready_in(unsigned index) {
    return length_of(atomic_load_explicit(&runs[index], memory_order_relaxed));
}

/* Cut from the front, so that the end stays where the next piece will be added. */
static struct tm_span cut(unsigned index, size_t least, size_t most) {
    uint64_t run = atomic_load_explicit(&runs[index], memory_order_relaxed);
    for (unsigned tries = 0; tries < TAKE_TRIES && length_of(run) >= least; tries++) {
        TM_STEP();
        size_t bytes = tm_min(length_of(run), most);
        uint64_t granules = bytes / TM_GRANULE, rest = run + (granules << LENGTH_BITS) - granules;
        if (atomic_compare_exchange_strong_explicit(&runs[index], &run, rest, memory_order_acquire,
                                                    memory_order_relaxed)) {
            char *start = (char *)(uintptr_t)((run >> LENGTH_BITS) * TM_GRANULE);
            tm_account_refund(tm_headroom.account, bytes);
            return (struct tm_span){start, start + bytes};
        }
    }
    return (struct tm_span){0};
}

/* Twice the thread's greatest lag, since only half of a headroom is sure to be in one piece. */
static void note_demand(size_t bytes) {
    size_t lag = tm_add_shared(&tm_headroom.demand, bytes) - tm_read(&tm_headroom.met);
    tm_raise(&tm_headroom.needed, lag <= PTRDIFF_MAX ? 2 * lag : 0);
}

struct tm_span tm_headroom_take(size_t least, size_t wanted) {
    struct tm_span memory = {0};
    unsigned older = !atomic_load_explicit(&newer, memory_order_relaxed);
    for (unsigned i = 0; i < 2 && !memory.start && tm_headroom_size(); i++)
        memory = cut(older ^ i, least, tm_round_up(tm_max(least, wanted), tm_mapping_unit()));
    if (memory.start)
        note_demand((size_t)(memory.end - memory.start));
    return memory;
}

void tm_headroom_note_growth(size_t bytes) {
    if (!tm_headroom_size() || tm_keeps_headroom)
        return;
    tm_add_shared(&tm_headroom.misses, 1);
    note_demand(bytes);
}

/* ---- Unmapping ---- */

static bool is_limited(void) { return tm_read(&tm_headroom.account->limit) != SIZE_MAX; }

/* Under a limit, scraps would be memory that a failing call cannot get back. */
bool tm_headroom_is_huge(void) {
    return tm_option(huge_pages) && tm_headroom_size() >= TM_HUGE_HEADROOM && !is_limited();
}

static void unmap(char *start, char *end) {
    if (start != end && !tm_os_unmap(start, (size_t)(end - start)))
        tm_os_purge(start, (size_t)(end - start));
}

void tm_headroom_give(char *start, size_t bytes, bool segment) {
    struct leftover *leftover = (struct leftover *)start;
    leftover->bytes = bytes;
    leftover->segment = segment;
    tm_add_shared(&leftover_bytes, bytes);
    tm_handoff_push(&leftovers, &leftover->link, &leftover->link, 1);
}

static struct leftover *take_leftover(void) {
    struct tm_handoff_link *link = NULL;
    if (!tm_handoff_count(&leftovers) || !tm_try_lock(&taking))
        return NULL;
    if (tm_handoff_take(&leftovers, &link, 1))
        tm_add_shared(&leftover_bytes, -((struct leftover *)link)->bytes);
    tm_unlock(&taking);
    return (struct leftover *)link;
}

void tm_headroom_help(size_t bytes) {
    struct leftover *leftover;
    for (unsigned calls = 0; calls < TM_PURGE_CALLS && bytes && tm_read(&leftover_bytes) &&
                             (is_limited() || tm_read(&leftover_bytes) > tm_headroom_size()) &&
                             (leftover = take_leftover());
         calls++) {
        size_t rest = tm_less(leftover->bytes, bytes) & -tm_mapping_unit();
        bytes = tm_less(bytes, leftover->bytes - rest);
        unmap((char *)leftover + rest, (char *)leftover + leftover->bytes);
        if (rest)
            tm_headroom_give((char *)leftover, rest, leftover->segment);
    }
}

static void add_scrap(char *start, char *end) {
    char *page = tm_align_down(start, TM_HUGE_PAGE);
    struct leftover **list = &scraps[(uintptr_t)page / TM_HUGE_PAGE % SCRAP_LISTS];
    size_t sum = 0;
    if (start == end)
        return;
    *(struct leftover *)start =
        (struct leftover){.next_scrap = *list, .bytes = (size_t)(end - start)};
    *list = (struct leftover *)start;
    scrap_bytes += (*list)->bytes;
    for (struct leftover *scrap = *list; scrap; scrap = scrap->next_scrap)
        sum += tm_align_down(scrap, TM_HUGE_PAGE) == page ? scrap->bytes : 0;
    if (sum < TM_HUGE_PAGE)
        return;
    while (*list)
        if (tm_align_down(*list, TM_HUGE_PAGE) == page)
            *list = (*list)->next_scrap;
        else
            list = &(*list)->next_scrap;
    scrap_bytes -= TM_HUGE_PAGE;
    unmap(page, page + TM_HUGE_PAGE);
}

bool tm_headroom_sweep(bool split) {
    struct leftover *leftover = take_leftover();
    bool whole_pages = leftover && leftover->segment && tm_headroom_is_huge();
    for (size_t i = 0; !leftover && split && scrap_bytes && i < SCRAP_LISTS; i++)
        if ((leftover = scraps[i])) {
            scraps[i] = leftover->next_scrap;
            scrap_bytes -= leftover->bytes;
        }
    if (!leftover)
        return false;
    char *start = (char *)leftover, *end = start + leftover->bytes, *first = start, *last = end;
    if (whole_pages) {
        first = start + tm_min(leftover->bytes, -(uintptr_t)start % TM_HUGE_PAGE);
        last = end - (size_t)(end - first) % TM_HUGE_PAGE;
        add_scrap(start, first);
        add_scrap(last, end);
    }
    unmap(first, last);
    return true;
}

size_t tm_headroom_surplus(void) {
    return scrap_bytes + tm_less(ready_in(0) + ready_in(1), tm_headroom_size());
}

void tm_headroom_drop(void) {
    for (unsigned index = 0; index < 2; index++) {
        struct tm_span memory = cut(index, 1, SIZE_MAX);
        unmap(memory.start, memory.end);
    }
}

/* The area and the scraps may be torn, since the parent's thread was changing them: they are left.
 */
void tm_headroom_forget(void) {
    area = (struct tm_span){0};
    if (tm_headroom_size() || scrap_bytes)
        memset(scraps, 0, sizeof scraps);
    scrap_bytes = 0;
    tm_write(&tm_headroom.size, 0);
    tm_unlock(&taking);
    tm_headroom_drop();
}

/* ---- Filling ---- */

/* False if there are no addresses. Only an empty run can be moved, since others may be cutting. */
static bool open_area(size_t least) {
    unsigned index = !atomic_load_explicit(&newer, memory_order_relaxed);
    if (ready_in(index)) {
        struct tm_span rest = cut(index, 1, SIZE_MAX);
        if (rest.start)
            tm_headroom_give(rest.start, (size_t)(rest.end - rest.start), true);
        return true;
    }
    size_t bytes = least <= SIZE_MAX / TM_AREA_FACTOR / 2 ? least * TM_AREA_FACTOR : least;
    enum tm_page_advice advice = tm_headroom_is_huge() ? TM_PAGES_HUGE : TM_PAGES_SMALL;
    char *start = tm_os_reserve(bytes, advice);
    if (!start && !(start = tm_os_reserve(bytes = least, advice)))
        return false;
    unmap(area.start, area.end);
    area = (struct tm_span){start, start + bytes};
    atomic_store_explicit(&runs[index], (uint64_t)((uintptr_t)start / TM_GRANULE) << LENGTH_BITS,
                          memory_order_relaxed);
    atomic_store_explicit(&newer, index, memory_order_relaxed);
    return true;
}

/* Half of what a limit leaves stays free, so that a call never loses the last of it to the thread.
 * A block of half the size must fit one run, with its header: the newer takes over in good time. */
static bool has_enough(size_t target) {
    unsigned index = atomic_load_explicit(&newer, memory_order_relaxed);
    size_t in_newer = ready_in(index), in_older = ready_in(!index);
    size_t room = tm_account_room(tm_headroom.account), in_one = target / 2 + target / 8;
    return room <= in_newer + in_older + TM_PURGE_STEP ||
           (in_newer + in_older >= target &&
            (in_newer >= in_one || in_older >= in_one + target / 8));
}

bool tm_headroom_is_full(size_t size) { return tm_headroom_size() == size && has_enough(size); }

int tm_headroom_fill(size_t target) {
    size_t piece = tm_headroom_is_huge() ? TM_HUGE_PAGE : TM_PURGE_STEP;
    size_t demand = tm_read(&tm_headroom.demand);
    if (has_enough(target)) {
        tm_write(&tm_headroom.met, demand);
        return 0;
    }
    if ((size_t)(area.end - area.start) < piece)
        return open_area(tm_round_up(tm_headroom_size(), TM_HUGE_PAGE)) ? 1 : -1;
    if (!tm_account_charge(tm_headroom.account, piece))
        return 0;
    if (!tm_map_prepare(area.start, piece) || !tm_os_enable(area.start, piece)) {
        tm_account_refund(tm_headroom.account, piece);
        return -1;
    }
    /* Populating holds up the program's own mmap() calls. A fault, here for a huge page, does not.
     */
    *(volatile char *)area.start = 0;
    for (size_t at = 0; at < piece; at += TM_PURGE_STEP)
        tm_os_touch(area.start + at, TM_PURGE_STEP);
    tm_map_touch(area.start, piece);
    area.start += piece;
    tm_add(&tm_headroom.met, tm_min(piece, demand - tm_read(&tm_headroom.met)));
    atomic_fetch_add_explicit(&runs[atomic_load_explicit(&newer, memory_order_relaxed)],
                              piece / TM_GRANULE, memory_order_release);
    return 1;
}
