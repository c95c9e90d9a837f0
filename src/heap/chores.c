/* chores.c: the countdown, and the order of the steps. */
#include "heap/chores.h"

#include "heap/hooks.h"
#include "pool/annotate.h"

void tm_chores_lend(void) {
    ptrdiff_t spent = tm_self.lent - tm_self.credit;
    tm_self.until_chores -= spent;
    tm_self.until_sample -= (size_t)spent;
    size_t credit = 0;
    if (tm_self.cache) {
        tm_add(&tm_self.cache->allocated, (size_t)spent);
        credit = tm_self.route || tm_self.until_chores < 0 ? 0 : (size_t)tm_self.until_chores;
    }
    if (tm_self.sampling)
        credit = tm_min(credit, tm_self.until_sample);
    else if (tm_current_watcher()) /* which the next allocation is to notice */
        credit = 0;
    tm_self.lent = tm_self.credit = (ptrdiff_t)credit;
}

bool tm_chores_sample(size_t size) {
    const struct tm_watcher *watcher = tm_current_watcher();
    tm_self_recall_credit();
    size_t left = tm_self.sampling ? tm_self.until_sample - (size_t)tm_self.lent : watcher->gap();
    size_t cost = tm_min(size, PTRDIFF_MAX) + TM_CALL_COST;
    tm_self.sampling = true;
    tm_self.weigh = SIZE_MAX;
    tm_self.until_sample = (cost > left ? watcher->gap() : left - cost) + (size_t)tm_self.lent;
    tm_chores_lend();
    return cost > left;
}

void tm_chores_fall_due(struct tm_heap *heap) {
    tm_self.until_chores = (ptrdiff_t)TM_CHORES_AT_EASE + tm_self.lent - tm_self.credit;
    tm_chores_lend();
    if (tm_self.nested ||
        (!heap->account.separate && tm_read(&heap->account.peak_committed) < TM_SMALL_HEAP))
        return;
    tm_self.nested = true;
    uint64_t now_ms = tm_os_now_ms();
    tm_self.nested = false;
    tm_account_tick(&tm_process_heap.account, now_ms);
    tm_account_tick(&heap->account, now_ms);
    tm_self.chores_due = true;
}

static bool tidy(void) {
    TM_UNCHECKED;
    size_t now_ms = tm_read(&tm_process_heap.account.now_ms);
    return (tm_self.cache && tm_cache_age(tm_self.cache, now_ms)) || tm_depots_age(now_ms) ||
           tm_heap_tidy_step(&tm_process_heap);
}

/* A thread that works in a separate heap still does its share for the process heap. */
void tm_chores_run(struct tm_heap *heap, size_t size) {
    bool due = tm_self.chores_due, separate = heap->account.separate;
    bool behind = due && ((separate && tm_heap_tidy_step(heap)) || tidy());
    behind |= tm_heap_purge_step(heap, size, due) ||
              (due && separate && tm_heap_purge_step(&tm_process_heap, 0, true));
    ptrdiff_t next = behind ? TM_CHORES_BEHIND : TM_CHORES_AT_EASE;
    if (due) {
        uint32_t now_ms = (uint32_t)tm_read(&heap->account.now_ms);
        if (!behind && now_ms - tm_self.chores_at > TM_SELDOM_MS)
            next = TM_CHORES_SELDOM;
        tm_self.chores_at = now_ms;
        tm_self.chores_due = false;
    }
    next += tm_self.lent - tm_self.credit;
    if (next < tm_self.until_chores)
        tm_self.until_chores = next;
    tm_chores_lend();
}

bool tm_chores_step(void) {
    tm_account_tick(&tm_process_heap.account, tm_os_now_ms());
    return tidy() || tm_heap_purge_step(&tm_process_heap, 0, true);
}

struct tm_heap *tm_chores_route(struct tm_heap *heap) {
    struct tm_heap *before = tm_self.route;
    tm_self.route = heap;
    tm_self_recall_credit();
    return before;
}
