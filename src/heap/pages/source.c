/* source.c: taking a heap's memory, and returning it. */
#include "heap/pages/internal.h"
#include "options/options.h"
#include "os/text.h"
#include "pool/annotate.h"

/* A headroom absorbs the overflow. Without one, page faults are back, which the user must hear. */
static void count_overflow(struct tm_account *account) {
    struct tm_stock *reserve = tm_account_stock(account);
    if (reserve &&
        tm_add_shared(&(account->parent ? account->parent : account)->overflows, 1) == 1 &&
        !tm_headroom_size())
        tm_warn("the reserve of %zu MiB is outgrown, so calls enter the kernel again: raise it, or "
                "add a headroom",
                tm_stock_bytes(reserve) / TM_MIB);
}

static bool may_outgrow_stock(struct tm_account *account) {
    return !account->confined && (!tm_account_stock(account) || tm_option(reserve_grow));
}

static struct tm_span count_taken(struct tm_account *account, char *start, size_t bytes) {
    if (!start)
        return (struct tm_span){0};
    tm_annotate_show(start, bytes);
    tm_account_add_mapped(account, bytes);
    return (struct tm_span){start, start + bytes};
}

struct tm_span tm_source_take(struct tm_account *account, size_t bytes, bool for_good) {
    struct tm_stock *stock = tm_account_stock(account);
    char *start = NULL;
    if (stock)
        start = for_good ? tm_stock_take_highest(stock, &bytes) : tm_stock_take(stock, &bytes);
    return count_taken(account, start, bytes);
}

struct tm_span tm_source_take_ready(struct tm_account *account, size_t least, size_t wanted) {
    struct tm_span memory = {0};
    if (may_outgrow_stock(account) && (memory = tm_headroom_take(least, wanted)).start)
        count_overflow(account);
    return count_taken(account, memory.start, (size_t)(memory.end - memory.start));
}

char *tm_source_map(struct tm_account *account, size_t bytes, size_t alignment, size_t lead,
                    enum tm_page_advice advice) {
    if (!may_outgrow_stock(account))
        return NULL;
    tm_headroom_help(bytes);
    char *start = tm_os_map(bytes, alignment, lead, advice);
    if (!start)
        return NULL;
    if (!tm_map_prepare(start, bytes)) {
        tm_os_unmap(start, bytes);
        return NULL;
    }
    count_overflow(account);
    tm_account_add_mapped(account, bytes);
    return start;
}

bool tm_source_give(struct tm_account *account, char *start, size_t bytes, bool segment) {
    struct tm_stock *stock = tm_account_stock(account);
    tm_annotate_show(start, bytes);
    if (tm_stock_holds(stock, start))
        tm_stock_give(stock, start, bytes);
    else if (tm_headroom_size())
        tm_headroom_give(start, bytes, segment);
    else if (!tm_os_unmap(start, bytes))
        return false;
    tm_account_add_mapped(account, -bytes);
    return true;
}

void tm_source_discard(struct tm_account *account, char *start, size_t bytes, size_t committed,
                       bool segment) {
    if (!tm_source_give(account, start, bytes, segment)) {
        tm_os_purge(start, bytes);
        tm_account_add_mapped(account, -bytes);
    }
    tm_account_refund(account, committed);
}

void tm_source_unmark(struct tm_account *account, char *start, size_t bytes) {
    struct tm_stock *stock = tm_account_stock(account);
    if (tm_stock_holds(stock, start))
        tm_map_set(start, bytes, stock->outer, stock->outer_kind);
    else
        tm_map_set(start, bytes, NULL, TM_KIND_FOREIGN);
}
