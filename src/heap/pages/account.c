/* account.c: the limit, the allowance of idle pages, and learning from refaults. */
#include "heap/pages/account.h"

#include "heap/pages/headroom.h"
#include "heap/policy.h"
#include "options/options.h"

/* The read-modify-write is what enforces the limit. */
static bool charge_one(struct tm_account *account, size_t bytes) {
    /* Look first: while a refused charge is in the count, other threads' requests fail too. */
    size_t limit = tm_read(&account->limit);
    if (bytes > tm_less(limit, tm_read(&account->committed)))
        return false;
    if (tm_add_shared(&account->committed, bytes) <= limit)
        return true;
    tm_add_shared(&account->committed, -bytes);
    return false;
}

bool tm_account_charge(struct tm_account *account, size_t bytes) {
    if (!charge_one(account, bytes))
        return false;
    if (!account->parent || charge_one(account->parent, bytes))
        return true;
    tm_add_shared(&account->committed, -bytes);
    return false;
}

void tm_account_refund(struct tm_account *account, size_t bytes) {
    for (; account; account = account->parent) /* at most two turns, here and below */
        tm_add_shared(&account->committed, -bytes);
}

size_t tm_account_room(const struct tm_account *account) {
    size_t room = SIZE_MAX;
    for (; account; account = account->parent)
        room = tm_min(room, tm_less(tm_read(&account->limit), tm_read(&account->committed)));
    return room;
}

void tm_account_add_mapped(struct tm_account *account, size_t change) {
    for (; account; account = account->parent)
        tm_raise(&account->peak_mapped, tm_add_shared(&account->mapped, change));
}

/* The second bound is the rule that a heap does not grow while it holds idle pages. */
size_t tm_account_allowance(const struct tm_account *account) {
    size_t used = tm_account_used(account), learnt = tm_read(&account->learnt);
    size_t peak = tm_max(tm_read(&account->peak_used), used);
    learnt += TM_SWING_FACTOR * tm_min(learnt, used / (TM_SWING_FACTOR / TM_SWING_MOST));
    size_t overshoot = tm_min(learnt, TM_OVERSHOOT_FLOOR + tm_read(&account->scatter));
    return TM_IDLE_FLOOR + tm_min(used / TM_IDLE_SHARE + learnt, peak - used + overshoot);
}

static void review(struct tm_account *account) {
    size_t used = tm_account_used(account), idle = tm_read(&account->idle);
    tm_raise(&account->peak_used, used);
    tm_raise(&account->interval_used, used);
    tm_raise(&account->interval_idle, idle);
    /* A headroom's thread keeps more, and may keep up with a collapse, which caches must hear of.
     */
    if (tm_headroom_size())
        idle = tm_less(idle + tm_read(&account->given_back),
                       tm_headroom_size() / TM_KEPT_MOVING + used / TM_KEPT_SHARE);
    size_t allowance = tm_account_allowance(account);
    bool over = idle > allowance && tm_option(purge_delay) != TM_NEVER;
    bool tight = idle + TM_IDLE_FLOOR / 2 > allowance || tm_read(&account->given_back);
    if (tight != tm_read(&account->tight))
        tm_write(&account->tight, tight);
    if (over != tm_read(&account->over))
        tm_write(&account->over, over);
}

void tm_account_add_idle(struct tm_account *account, size_t change) {
    tm_add_shared(&account->idle, change);
    review(account);
}

/* Only growth up to the last peak can be a refault. Growth beyond it uses up the scatter. */
void tm_account_grew(struct tm_account *account, size_t bytes) {
    for (struct tm_account *each = account; each; each = each->parent)
        tm_raise(&each->peak_committed, tm_read(&each->committed));
    size_t beyond = tm_min(bytes, tm_less(tm_account_used(account), tm_read(&account->peak_used)));
    size_t scatter =
        tm_min(tm_read(&account->scatter), tm_read(&account->peak_used) / TM_SCATTER_SHARE);
    tm_write(&account->scatter, tm_less(scatter, beyond));
    size_t given_back = tm_read(&account->given_back);
    size_t refault = tm_min(bytes - beyond, given_back);
    tm_write(&account->given_back, given_back - refault);
    size_t learnt = tm_read(&account->learnt) + refault;
    tm_write(&account->learnt, tm_min(learnt, tm_read(&account->peak_committed)));
    review(account);
}

void tm_account_regrew(struct tm_account *account, size_t bytes) {
    size_t peak = tm_read(&account->peak_used);
    if (tm_read(&account->committed) > peak + TM_OVERSHOOT_FLOOR && tm_account_used(account) < peak)
        tm_add(&account->scatter, TM_SCATTER_FACTOR * tm_min(bytes, tm_read(&account->given_back)));
}

void tm_account_gave_back(struct tm_account *account, size_t bytes) {
    tm_add(&account->given_back, bytes);
    tm_write(&account->given_back_at, tm_read(&account->now_ms));
}

/* A move against the trend weighs more, up to halving it, so that churn never adds up. */
void tm_account_note_large(struct tm_account *account, size_t bytes, int direction) {
    ptrdiff_t along = (ptrdiff_t)tm_read(&account->trend) * direction;
    bytes = tm_min(bytes, TM_SURGE_BYTES);
    along +=
        (ptrdiff_t)(bytes + (along < 0 ? tm_min((size_t)-along / 2, TM_SURGE_DAMPING * bytes) : 0));
    along = along > (ptrdiff_t)(4 * TM_SURGE_BYTES) ? (ptrdiff_t)(4 * TM_SURGE_BYTES) : along;
    tm_write(&account->trend, (size_t)(along * direction));
}

size_t tm_account_cap(struct tm_account *account) {
    bool implied = tm_option(background) || tm_account_stock(account);
    return tm_option(purge_step) == TM_NEVER && implied ? TM_PURGE_STEP : tm_option(purge_step);
}

static bool is_surging(const struct tm_account *account) {
    size_t trend = tm_read(&account->trend), idle = tm_read(&account->idle);
    size_t fallen = trend > PTRDIFF_MAX ? -trend : 0, risen = fallen ? 0 : trend;
    bool emptied = tm_account_used(account) <= tm_max(fallen / TM_SURGE_FACTOR, TM_IDLE_FLOOR);
    return fallen >= 2 * TM_SURGE_BYTES ||
           (emptied && idle + tm_read(&account->given_back) > TM_SURGE_BYTES / 2) ||
           (risen >= TM_SURGE_BYTES && idle >= tm_account_allowance(account) + TM_SURGE_BYTES / 2);
}

size_t tm_account_budget(struct tm_account *account, size_t size) {
    size_t budget = TM_PURGE_STEP;
    if (size >= TM_SURGE_BYTES || (size >= TM_LARGE_MIN && is_surging(account)))
        budget += TM_SURGE_FACTOR * tm_min(size, SIZE_MAX / 2 / TM_SURGE_FACTOR);
    return tm_min(budget, tm_account_cap(account));
}

void tm_account_tick(struct tm_account *account, uint64_t now_ms) {
    size_t now = (size_t)now_ms, delay = tm_option(purge_delay);
    if (now == tm_read(&account->now_ms))
        return;
    tm_write(&account->now_ms, now);
    if (now - tm_read(&account->given_back_at) >= delay)
        tm_write(&account->given_back, 0);
    size_t elapsed = now - tm_read(&account->interval_at);
    if (elapsed < delay)
        return;
    /* What the interval made use of stays. The rest is halved, or after a long silence forgotten.
     */
    size_t learnt = elapsed / 4 < delay ? tm_read(&account->learnt) : 0;
    tm_write(&account->learnt,
             tm_min(learnt, tm_max(learnt / 2, tm_read(&account->interval_idle))));
    tm_write(&account->scatter, tm_min(tm_read(&account->scatter), tm_read(&account->learnt)));
    tm_write(&account->peak_used, tm_read(&account->interval_used));
    tm_write(&account->interval_at, now);
    tm_write(&account->interval_idle, 0);
    tm_write(&account->interval_used, 0);
    review(account);
}
