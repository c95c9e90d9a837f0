/* pile.h: a stack of words that grows and shrinks a page at a time, and so never pauses to move.
 * Its first page is its own, so small jobs need no memory. All zeros is an empty pile. */
#ifndef TM_RC_CYCLES_PILE_H
#define TM_RC_CYCLES_PILE_H

#include "pool/compiler.h"

enum { TM_PILE_PAGE = 512 };

struct tm_pile {
    size_t count;
    uintptr_t **pages; /* after the first */
    size_t page_count, page_room;
    bool was_refused; /* and so asks no more: the heap does bulk work before each refusal */
    uintptr_t first[TM_PILE_PAGE];
};

TM_INLINE uintptr_t *tm_pile_at(struct tm_pile *pile, size_t index) {
    return index < TM_PILE_PAGE ? &pile->first[index]
                                : &pile->pages[index / TM_PILE_PAGE - 1][index % TM_PILE_PAGE];
}

bool tm_pile_grow(struct tm_pile *pile);

/* Add room for a record, whose words divide a page, and return it. NULL if there is no memory. */
TM_INLINE uintptr_t *tm_pile_add(struct tm_pile *pile, size_t words) {
    if (TM_UNLIKELY(pile->count == (pile->page_count + 1) * TM_PILE_PAGE) && !tm_pile_grow(pile))
        return NULL;
    pile->count += words;
    return tm_pile_at(pile, pile->count - words);
}

/* Give back one page that is not in use. False if there is none. */
bool tm_pile_shrink(struct tm_pile *pile);

#endif
