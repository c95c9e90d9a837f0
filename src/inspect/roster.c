/* roster.c: two arrays that only grow. */
#include "inspect/roster.h"

#include "heap/self.h"
#include "os/os.h"

#include <string.h>

enum { ROWS = 1024, ENTRIES = 1 << 15 };
enum { EMPTY, CLAIMED, NAMED };

/* Written at the start. */
static struct roster {
    struct tm_thread_row rows[ROWS], others;
    _Atomic size_t entry_count;
    struct tm_thread_entry entries[ENTRIES];
} * roster;

static void start_others(void) { strcpy(roster->others.name, "(others)"); /* NOLINT: it fits */ }

bool tm_roster_start(void) {
    roster = tm_os_map(tm_round_up(sizeof *roster, tm_os.page_size), tm_os.page_size, 0, false);
    if (roster)
        start_others();
    return roster != NULL;
}

static size_t entry_count(void) { return roster ? tm_min(roster->entry_count, ENTRIES) : 0; }

static size_t bytes_of(const struct tm_thread_entry *entry) {
    return tm_read(&entry->cache->allocated) - entry->earlier_bytes;
}

void tm_roster_after_fork(void) {
    for (size_t i = 0; i < entry_count(); i++)
        roster->entries[i].id = 0;
    for (struct tm_thread_row *row = roster->rows; row < roster->rows + ROWS && row->state != EMPTY;
         row++)
        memset(row, 0, sizeof *row);
    memset(&roster->others, 0, sizeof roster->others);
    start_others();
}

struct tm_thread_entry *tm_roster_enter(void) {
    struct tm_cache *cache = tm_self.cache;
    if (!cache)
        return NULL;
    struct tm_thread_entry *entry = cache->attachments[TM_ATTACH_INSPECT];
    if (!entry) {
        size_t index = roster->entry_count++;
        if (index >= ENTRIES)
            return NULL;
        cache->attachments[TM_ATTACH_INSPECT] = entry = &roster->entries[index];
        entry->cache = cache;
    }
    entry->earlier_bytes = tm_read(&cache->allocated);
    entry->row = NULL;
    entry->is_at_ease = false;
    entry->id = tm_thread_id_of(pthread_self());
    return entry;
}

void tm_roster_leave(void) {
    struct tm_thread_entry *entry =
        tm_self.cache ? tm_self.cache->attachments[TM_ATTACH_INSPECT] : NULL;
    char name[TM_THREAD_NAME_BYTES];
    if (!entry || !atomic_exchange(&entry->id, 0) || !tm_thread_name(0, name))
        return;
    struct tm_thread_row *row = tm_roster_row(name);
    atomic_fetch_add_explicit(&row->ended_threads, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&row->ended_bytes, bytes_of(entry), memory_order_relaxed);
}

struct tm_thread_entry *tm_roster_find(int id) {
    for (size_t i = 0; i < entry_count(); i++)
        if (roster->entries[i].id == id)
            return &roster->entries[i];
    return NULL;
}

/* Two threads that bring a new name at once may get a row each. */
struct tm_thread_row *tm_roster_row(const char *name) {
    for (struct tm_thread_row *row = roster->rows; row < roster->rows + ROWS; row++) {
        unsigned state = atomic_load_explicit(&row->state, memory_order_acquire);
        if (state == EMPTY &&
            atomic_compare_exchange_strong_explicit(&row->state, &state, CLAIMED,
                                                    memory_order_acquire, memory_order_acquire)) {
            memcpy(row->name, name, strnlen(name, sizeof row->name - 1));
            atomic_store_explicit(&row->state, NAMED, memory_order_release);
            return row;
        }
        if (state == NAMED && strcmp(row->name, name) == 0)
            return row;
    }
    return &roster->others;
}

static struct tm_thread_sum *sum_for(struct tm_vector *sums, const struct tm_thread_row *row) {
    struct tm_thread_sum *sum = (struct tm_thread_sum *)sums->items;
    for (size_t i = 0; i < sums->count; i++)
        if (sum[i].row == row)
            return &sum[i];
    if ((sum = tm_vector_add(sums, 1)))
        *sum = (struct tm_thread_sum){0, row, row->ended_threads, row->ended_bytes};
    return sum;
}

struct tm_vector tm_roster_sums(void) {
    struct tm_vector sums = {.item_size = sizeof(struct tm_thread_sum)};
    if (!roster)
        return sums;
    for (size_t i = 0; i < entry_count(); i++) {
        char name[TM_THREAD_NAME_BYTES];
        int id = roster->entries[i].id;
        struct tm_thread_sum *sum =
            id && tm_thread_name(id, name) ? sum_for(&sums, tm_roster_row(name)) : NULL;
        if (sum) {
            sum->threads++;
            sum->bytes += bytes_of(&roster->entries[i]);
        }
    }
    for (size_t i = 0; i < ROWS && roster->rows[i].state != EMPTY; i++)
        if (roster->rows[i].state == NAMED)
            sum_for(&sums, &roster->rows[i]);
    if (roster->others.ended_threads || roster->others.is_watched)
        sum_for(&sums, &roster->others);
    for (size_t i = 0; i < sums.count; i++) {
        struct tm_thread_sum *sum = tm_vector_at(&sums, i);
        if (sum->row->is_watched)
            sum->bytes = sum->row->bytes;
        sum->order = (sum->row->is_watched ? INTPTR_MAX : UINTPTR_MAX) -
                     (uintptr_t)(sum->bytes < INTPTR_MAX ? sum->bytes : INTPTR_MAX);
    }
    tm_vector_sort(&sums);
    return sums;
}
