/* stock.c: claiming and returning runs of a stock's units. */
#include "heap/pages/stock.h"

bool tm_stock_init(struct tm_stock *stock, void *memory, size_t bytes) {
    /* A block of another heap keeps the granule of its first byte, or it could not be freed. */
    char *start = tm_align_up((char *)memory + tm_map_owns(memory), TM_GRANULE);
    size_t lead = (size_t)(start - (char *)memory);
    size_t granules = bytes > lead ? (bytes - lead) / TM_GRANULE : 0;
    if (!granules)
        return false;
    size_t unit = (granules + TM_STOCK_UNITS - 1) / TM_STOCK_UNITS;
    uint32_t entry = tm_map_entry(start);
    *stock = (struct tm_stock){.start = start,
                               .unit = unit * TM_GRANULE,
                               .units = granules / unit,
                               .outer = entry ? tm_entry_segment(entry, start) : NULL,
                               .outer_kind = tm_entry_kind(entry)};
    return tm_map_prepare(start, tm_stock_bytes(stock));
}

/* The bits of a word that stand for units from first up to end. */
static uint64_t bits_of(size_t word, size_t first, size_t end) {
    uint64_t from_first = word == first / 64 ? UINT64_MAX << first % 64 : UINT64_MAX;
    return word == end / 64 ? from_first & ~(UINT64_MAX << end % 64) : from_first;
}

static void clear(struct tm_stock *stock, size_t first, size_t end) {
    for (size_t word = first / 64; word * 64 < end; word++) {
        TM_STEP();
        atomic_fetch_and_explicit(&stock->taken[word], ~bits_of(word, first, end),
                                  memory_order_release);
    }
}

/* Claim units from first up to end. Returns first if that worked. Otherwise nothing is claimed, and
 * the result is just past a unit that is taken. */
static size_t claim(struct tm_stock *stock, size_t first, size_t end) {
    for (size_t word = first / 64; word * 64 < end; word++) {
        TM_STEP();
        _Atomic uint64_t *taken = &stock->taken[word];
        uint64_t wanted = bits_of(word, first, end);
        uint64_t clash = wanted & atomic_fetch_or_explicit(taken, wanted, memory_order_acquire);
        if (clash) {
            atomic_fetch_and_explicit(taken, ~(wanted ^ clash), memory_order_release);
            clear(stock, first, word > first / 64 ? word * 64 : 0);
            return word * 64 + 64 - (size_t)__builtin_clzll(clash);
        }
    }
    return first;
}

/* The first unit from this one on that looks taken, or free. Relaxed: claim() has the last word. */
static size_t next_unit(struct tm_stock *stock, size_t from, bool taken) {
    for (size_t word = from / 64; word * 64 < stock->units; word++) {
        TM_STEP();
        uint64_t bits = atomic_load_explicit(&stock->taken[word], memory_order_relaxed);
        bits = (taken ? bits : ~bits) & bits_of(word, from, stock->units);
        if (bits)
            return word * 64 + (size_t)__builtin_ctzll(bits);
    }
    return stock->units;
}

char *tm_stock_take(struct tm_stock *stock, size_t *bytes) {
    size_t count = (*bytes - 1) / stock->unit + 1;
    /* Each turn moves first up, so there are at most TM_STOCK_UNITS. */
    for (size_t first = 0; (first = next_unit(stock, first, false)) + count <= stock->units;) {
        size_t next = next_unit(stock, first, true);
        if (next - first >= count && (next = claim(stock, first, first + count)) == first) {
            *bytes = count * stock->unit;
            return stock->start + first * stock->unit;
        }
        first = tm_max(next, first + 1);
    }
    return NULL;
}

char *tm_stock_take_highest(struct tm_stock *stock, size_t *bytes) {
    size_t count = (*bytes - 1) / stock->unit + 1;
    for (size_t end = stock->units; end >= count; end--) {
        size_t first = end - count;
        if (next_unit(stock, first, true) >= end && claim(stock, first, end) == first) {
            *bytes = count * stock->unit;
            return stock->start + first * stock->unit;
        }
    }
    return NULL;
}

void tm_stock_give(struct tm_stock *stock, const char *start, size_t bytes) {
    size_t first = (size_t)(start - stock->start) / stock->unit;
    clear(stock, first, first + bytes / stock->unit);
}
