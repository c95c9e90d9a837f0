/* large.c: a radix tree over addresses, whose nodes are made on demand and stay.
 *
 * A cell is 0, or 1 plus the place of a block's start within it, in units of the alignment. Cells
 * are relaxed: only a block's holder writes one, and the program orders that before any look that
 * matters. A node is set once, with release, which pairs with the acquire in cell_of(). */
#include "rc/large.h"

#include "heap/alloc.h"

enum { CELL_BITS = 8, LEAF_BITS = 20, NODE_BITS = 7, ADDRESS_BITS = 48, LOOKS = 64 };
enum { CELL = 1 << CELL_BITS, CELLS = 1 << (LEAF_BITS - CELL_BITS), FAN = 1 << NODE_BITS };
_Static_assert(CELL <= TM_COUNTED_MAX, "a cell has one start at most");
_Static_assert((ADDRESS_BITS - LEAF_BITS) % NODE_BITS == 0, "the levels cover an address");

typedef _Atomic uint8_t cell;

static void *_Atomic root[FAN];

static TM_NOINLINE void *make_node(void *_Atomic *place, size_t bytes) {
    void *made = tm_alloc(&tm_process_heap, bytes, TM_ALIGNMENT, TM_INTERNAL, true), *other = NULL;
    if (!made || atomic_compare_exchange_strong_explicit(place, &other, made, memory_order_acq_rel,
                                                         memory_order_acquire))
        return made;
    tm_release(made);
    return other;
}

/* NULL if a node is missing. *span is then one less than the bytes that it would cover. */
TM_INLINE cell *cell_of(uint64_t address, bool make, uint64_t *span) {
    void *node = (void *)root;
#pragma GCC unroll 4
    for (unsigned shift = ADDRESS_BITS - NODE_BITS; shift >= LEAF_BITS; shift -= NODE_BITS) {
        void *_Atomic *place = (void *_Atomic *)node + (address >> shift) % FAN;
        node = atomic_load_explicit(place, memory_order_acquire);
        if (TM_UNLIKELY(!node) && make)
            node = make_node(place, shift == LEAF_BITS ? CELLS : sizeof root);
        if (TM_UNLIKELY(!node)) {
            *span = (UINT64_C(1) << shift) - 1;
            return NULL;
        }
    }
    return (cell *)node + address / CELL % CELLS;
}

/* The block that starts in the cell of an address, or NULL. */
static char *start_in(cell *at, uint64_t address) {
    unsigned value = atomic_load_explicit(at, memory_order_relaxed);
    return value ? (char *)(uintptr_t)(address / CELL * CELL) + (value - 1) * TM_ALIGNMENT : NULL;
}

bool tm_large_add(const void *block) {
    cell *at = cell_of((uintptr_t)block, true, &(uint64_t){0});
    if (at)
        atomic_store_explicit(at, (uint8_t)(1 + (uintptr_t)block % CELL / TM_ALIGNMENT),
                              memory_order_relaxed);
    return at != NULL;
}

void tm_large_remove(const void *block) {
    cell *at = cell_of((uintptr_t)block, false, &(uint64_t){0});
    if (at)
        atomic_store_explicit(at, 0, memory_order_relaxed);
}

bool tm_large_has(const void *block) {
    cell *at = cell_of((uintptr_t)block, false, &(uint64_t){0});
    return at && start_in(at, (uintptr_t)block) == block;
}

char *tm_large_next(uint64_t *at) {
    uint64_t span = 0;
    for (unsigned look = 0; look < LOOKS / 4; look++, *at = (*at | span) + 1) {
        if (*at >> ADDRESS_BITS) {
            *at = TM_WALK_END;
            break;
        }
        cell *cells = cell_of(*at, false, &span);
        if (!cells)
            continue;
        char *block = NULL;
        for (size_t left = LOOKS - *at / CELL % LOOKS; left && !block; left--, *at += CELL)
            block = start_in(cells++, *at);
        return block;
    }
    return NULL;
}

char *tm_large_before(const void *p) {
    for (uint64_t at = (uintptr_t)p, span; at >= CELL && !(at >> ADDRESS_BITS);
         at = (at & ~span) - 1) {
        span = CELL - 1;
        cell *found = cell_of(at, false, &span);
        char *block = found ? start_in(found, at) : NULL;
        if (block && block <= (const char *)p)
            return block;
    }
    return NULL;
}
