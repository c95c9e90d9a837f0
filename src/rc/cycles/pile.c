/* pile.c: a pile's pages. */
#include "rc/cycles/pile.h"

#include "heap/alloc.h"

#include <string.h>

static void *words(size_t count) {
    return tm_alloc(&tm_process_heap, count * sizeof(uintptr_t), TM_ALIGNMENT, TM_INTERNAL, false);
}

static void set_directory(struct tm_pile *pile, uintptr_t **pages, size_t room) {
    if (pile->pages)
        tm_release(pile->pages);
    pile->pages = pages;
    pile->page_room = room;
}

static bool add_page(struct tm_pile *pile) {
    if (pile->page_count == pile->page_room) {
        size_t room = tm_max(2 * pile->page_room, TM_PILE_PAGE / 8);
        uintptr_t **pages = words(room);
        if (!pages)
            return false;
        if (pile->pages)
            memcpy(pages, pile->pages, pile->page_count * sizeof *pages);
        set_directory(pile, pages, room);
    }
    uintptr_t *page = words(TM_PILE_PAGE);
    if (page)
        pile->pages[pile->page_count++] = page;
    return page != NULL;
}

bool tm_pile_grow(struct tm_pile *pile) {
    pile->was_refused = pile->was_refused || !add_page(pile);
    return !pile->was_refused;
}

bool tm_pile_shrink(struct tm_pile *pile) {
    pile->was_refused = false;
    if (pile->page_count && pile->count <= pile->page_count * TM_PILE_PAGE) {
        tm_release(pile->pages[--pile->page_count]);
        return true;
    }
    if (!pile->page_count)
        set_directory(pile, NULL, 0);
    return false;
}
