/* stock.h: memory that was set aside beforehand, handed out in runs of equal units without a lock
 * or a system call. The reserve is a stock, and so is the memory of a heap that the caller
 * supplies. */
#ifndef TM_PAGES_STOCK_H
#define TM_PAGES_STOCK_H

#include "heap/pages/map.h"

enum { TM_STOCK_UNITS = 1024 };

struct tm_stock {
    /* Written once, before the stock is shared. */
    char *start;
    size_t unit, units;
    /* What the page map said of this memory before: it may be one block of another heap. */
    struct tm_segment *outer;
    unsigned outer_kind;
    /* A bit for each unit. Set with acquire and cleared with release, so that a unit's last writes
     * come before its next use. Old compilers for 32-bit x86 would align it to 4. */
    _Alignas(8) _Atomic uint64_t taken[TM_STOCK_UNITS / 64];
};

/* Make a stock of the whole granules in memory. False if there are none, or the page map cannot
 * cover them. */
bool tm_stock_init(struct tm_stock *stock, void *memory, size_t bytes);

TM_INLINE size_t tm_stock_bytes(const struct tm_stock *stock) { return stock->unit * stock->units; }

TM_INLINE bool tm_stock_holds(const struct tm_stock *stock, const void *p) {
    return stock && (uintptr_t)p - (uintptr_t)stock->start < tm_stock_bytes(stock);
}

/* Take the lowest run that holds *bytes, and round *bytes up to its size. NULL if there is none. */
char *tm_stock_take(struct tm_stock *stock, size_t *bytes);

/* The same from the other end, for memory that stays taken and would cut the stock in two. */
char *tm_stock_take_highest(struct tm_stock *stock, size_t *bytes);

void tm_stock_give(struct tm_stock *stock, const char *start, size_t bytes);

#endif
