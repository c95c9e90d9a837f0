/* segment.c: making and releasing segments, which grow with their arena. */
#include "heap/pages/internal.h"
#include "options/options.h"
#include "pool/annotate.h"

#include <string.h>

bool tm_segments_are_kept(void) {
    return tm_option(purge_delay) == TM_NEVER &&
           (tm_option(mmap_threshold) == TM_NEVER || !tm_option(mmap_max));
}

static size_t header_bytes(size_t bytes) {
    size_t words = tm_pages_words(bytes) * sizeof(struct tm_page_word);
    return tm_round_up(sizeof(struct tm_segment) + words, TM_CACHE_LINE);
}

/* A size for a segment with this much room after its header. Its source rounds that up, and the
 * words for what it adds are in the sum. */
static size_t bytes_for(struct tm_account *account, size_t room) {
    struct tm_stock *stock = tm_account_stock(account);
    size_t rounding = 2 * tm_mapping_unit() + (stock ? stock->unit : 0) + TM_HUGE_PAGE;
    return tm_round_up(header_bytes(room + room / 1024 + rounding) + TM_ALIGNMENT + room,
                       TM_GRANULE);
}

/* A large block gets a piece of just its size, which can go back with it. */
static struct tm_span take_stocked(struct tm_account *account, size_t least, size_t wanted,
                                   bool for_good) {
    struct tm_stock *stock = tm_account_stock(account);
    if (!stock)
        return (struct tm_span){0};
    wanted =
        tm_min(wanted, tm_min(tm_stock_bytes(stock), tm_read(&account->limit)) / TM_PIECE_SHARE);
    if (least >= TM_SEGMENT_MIN || wanted < least)
        wanted = least;
    struct tm_span memory = tm_source_take(account, wanted, for_good);
    return memory.start || wanted == least ? memory : tm_source_take(account, least, for_good);
}

/* What to take of a headroom: a whole number of such blocks, or room for one to grow by half. */
static size_t piece_for(struct tm_account *account, size_t size, size_t held, bool growing) {
    size_t most = tm_min(tm_headroom_size(), tm_account_room(account)) / TM_PIECE_SHARE;
    size_t share =
        tm_max(tm_min(held / TM_RESIDENT_SHARE, most), tm_min(TM_RESIDENT_MIN, 2 * most));
    return bytes_for(account, tm_max(share - share % size, growing ? size + size / 2 : size));
}

static bool is_limited(const struct tm_account *account) {
    return tm_read(&account->limit) != SIZE_MAX ||
           (account->parent && tm_read(&account->parent->limit) != SIZE_MAX);
}

/* A huge page makes clean pages resident, behind the back of a limit. */
static enum tm_page_advice advice_for(const struct tm_account *account, size_t held) {
    if (!tm_option(huge_pages) || is_limited(account))
        return TM_PAGES_SMALL;
    if (tm_option(huge_pages) != TM_AUTO)
        return TM_PAGES_HUGE;
    return held < TM_HUGE_PAGES_FROM ? TM_PAGES_SMALL : TM_PAGES_ANY;
}

static struct tm_span map_fresh(struct tm_account *account, size_t least, size_t wanted,
                                enum tm_page_advice advice) {
    size_t unit = tm_mapping_unit(), alignment = advice == TM_PAGES_SMALL ? unit : TM_HUGE_PAGE;
    /* Under mlockall() a mapping is resident from the start, so it must fit the limit. */
    size_t room = tm_account_room(account);
    least = tm_round_up(least, unit);
    if (least > room)
        return (struct tm_span){0};
    size_t bytes = tm_round_up(tm_max(least, tm_min(wanted, room / TM_PIECE_SHARE)), alignment);
    char *start = tm_source_map(account, bytes, alignment, 0, advice);
    /* Near a limit on address space: the smallest usual size, and then the least that will do. */
    if (!start && bytes > TM_SEGMENT_MIN && least < TM_SEGMENT_MIN)
        start = tm_source_map(account, bytes = TM_SEGMENT_MIN, unit, 0, advice);
    if (!start && bytes > least)
        start = tm_source_map(account, bytes = least, unit, 0, advice);
    return (struct tm_span){start, start ? start + bytes : NULL};
}

struct tm_segment *tm_segment_create(struct tm_account *account, size_t prefix, size_t size,
                                     size_t held, bool growing) {
    if (size > TM_SEGMENT_LIMIT / 2)
        return NULL;
    /* Room for a few such blocks. Kept memory is faulted in, so it grows by no more than it must.
     */
    size_t least = bytes_for(account, prefix + size);
    size_t share = tm_min(tm_max(held / 4, 4 * tm_min(size, TM_SEGMENT_MAX)), TM_SEGMENT_MAX);
    size_t wanted = tm_max(TM_SEGMENT_MIN, tm_segments_are_kept() ? 0 : share);
    struct tm_span memory = take_stocked(account, least, wanted, prefix != 0);
    if (!memory.start && tm_headroom_size()) {
        wanted = prefix ? least : piece_for(account, size, held, growing);
        memory = tm_source_take_ready(account, least, tm_min(wanted, tm_account_room(account)));
    }
    bool resident = memory.start != NULL;
    enum tm_page_advice advice = advice_for(account, held);
    if (!resident)
        memory = map_fresh(account, least, wanted, advice);
    if (!memory.start)
        return NULL;

    struct tm_segment *segment = (struct tm_segment *)memory.start;
    size_t bytes = (size_t)(memory.end - memory.start), header = header_bytes(bytes);
    bool stocked = tm_stock_holds(tm_account_stock(account), segment);
    /* The kernel refuses to purge locked pages. */
    bool locked = !resident && is_limited(account) && tm_os_is_locked(segment);
    if (stocked)
        memset(memory.start + header, 0, prefix);
    *segment =
        (struct tm_segment){.bytes = bytes,
                            .run = {memory.start + header + prefix + TM_ALIGNMENT, memory.end},
                            .advice = advice,
                            .pinned = stocked,
                            .cold = !resident};
    segment->committed = resident || locked ? bytes : bytes - tm_pages_start_clean(segment);
    if (!tm_account_charge(account, segment->committed)) {
        tm_source_discard(account, memory.start, bytes, 0, true);
        return NULL;
    }
    if (resident)
        tm_raise(&account->peak_committed, tm_read(&account->committed));
    else
        tm_account_grew(account, segment->committed);
    if (!resident && size < tm_os.page_size) /* a larger block takes clean pages, and counts then */
        tm_headroom_note_growth(segment->committed);
    if (!resident && tm_segments_are_kept() && !prefix)
        tm_os_touch(segment->run.first + size, (size_t)(memory.end - segment->run.first) - size);
    return segment;
}

void tm_segment_attach(struct tm_segment *segment, struct tm_pages *pages) {
    char *first = segment->run.first;
    size_t size = (size_t)(segment->run.sentinel - first);
    segment->pages = pages;
    tm_ring_append(&pages->segments, &segment->link);
    tm_add(&pages->mapped, segment->bytes);
    tm_add(&pages->committed, segment->committed);
    tm_map_set((char *)segment, segment->bytes, segment, tm_pool_kind(pages->account));
    if (segment->committed == segment->bytes)
        tm_pages_vacate(segment, first, size, first);
    tm_annotate_hide(first, size);
}

static void detach(struct tm_segment *segment) {
    struct tm_pages *pages = segment->pages;
    tm_pages_forget_idle(segment);
    tm_ring_remove(&pages->segments, &segment->link);
    tm_subtract(&pages->mapped, segment->bytes);
    tm_subtract(&pages->committed, segment->committed);
}

bool tm_segment_release(struct tm_segment *segment) {
    struct tm_pages *pages = segment->pages;
    size_t committed = segment->committed;
    if (atomic_load_explicit(&segment->warming, memory_order_acquire))
        return false;
    /* Out of the page map first: the addresses may be reused at once. */
    tm_source_unmark(pages->account, (char *)segment, segment->bytes);
    tm_account_refund(pages->account, committed);
    detach(segment);
    if (tm_source_give(pages->account, (char *)segment, segment->bytes, true))
        return true;
    tm_account_refund(pages->account, -committed);
    tm_segment_attach(segment, pages);
    pages->segments = &segment->link; /* in front, where a walk has been already */
    return false;
}

void tm_segment_discard(struct tm_segment *segment, struct tm_account *account) {
    tm_source_unmark(account, (char *)segment, segment->bytes);
    tm_source_discard(account, (char *)segment, segment->bytes, segment->committed, true);
}

static tm_counter exposed_from = TM_GLIBC_MAPS_FROM;

bool tm_pages_are_exposed(size_t size) {
    return size >= tm_read(&exposed_from) && !tm_headroom_size() && !tm_segments_are_kept();
}

/* The pages at either end are shared with neighbours, which may want them locked. */
void tm_pages_restore(char *block, size_t size, bool moved) {
    const size_t page = tm_os.page_size;
    struct tm_segment *segment = tm_segment_of(block);
    char *first = tm_align_up(block, page),
         *last = tm_align_down(block + size - TM_TAG_BYTES, page);
    if (!moved) /* glibc's realloc remaps, and leaves its threshold alone */
        tm_raise(&exposed_from, tm_min(size + 1, TM_GLIBC_ALWAYS_MAPS));
    if (first >= last || segment->pinned || tm_headroom_size())
        return;
    char *before = first - tm_min(2 * page, (size_t)(first - (char *)segment));
    if (tm_os_is_plain(before, (size_t)(last + page - before))) {
        tm_os_remove_guards(first, (size_t)(last - first));
        return;
    }
    tm_os_renew(first, (size_t)(last - first));
    tm_os_advise(first, (size_t)(last - first), segment->advice);
    tm_os_keep_on_fork(first - page, (size_t)(last - first) + 2 * page);
}

void tm_pages_dismantle(struct tm_pages *pages) {
    while (pages->huge) {
        ((struct tm_huge *)pages->huge)->retain = false;
        tm_huge_free((struct tm_huge *)pages->huge);
    }
    while (pages->retained)
        tm_huge_purge(pages, SIZE_MAX);
    tm_map_drop_spare(pages->spare_leaf);
    struct tm_segment *own = tm_segment_of(pages);
    for (tm_ring_remove(&pages->segments, &own->link); pages->segments;) {
        struct tm_segment *segment = (struct tm_segment *)pages->segments;
        tm_ring_remove(&pages->segments, &segment->link);
        tm_segment_discard(segment, pages->account);
    }
    tm_segment_discard(own, pages->account);
}
