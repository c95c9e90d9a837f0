/* huge.c: mapping, remapping and unmapping huge blocks.
 *
 * A freed block is unmapped at once. Only for a loop that keeps asking for it again, or to keep
 * within purge_step, is its mapping retained, and it then counts as idle pages. Whatever a program
 * does to some pages of a mapping splits it, and a split one is never retained. */
#include "heap/pages/internal.h"
#include "options/options.h"
#include "pool/annotate.h"

static tm_counter mappings; /* of live huge blocks, in all heaps */

bool tm_huge_suits(size_t size, bool growing) {
    size_t threshold = tm_option(mmap_threshold);
    /* A block that keeps growing gets here sooner, since mremap spares it the copying. */
    if (growing && threshold != TM_NEVER)
        threshold /= 4;
    /* Below glibc's least, a mapping would be mostly lead. */
    return size >= tm_max(threshold, TM_GLIBC_MAPS_FROM) &&
           size > tm_headroom_size() / 2 + TM_GRANULE && tm_read(&mappings) < tm_option(mmap_max);
}

static uintptr_t check_word(const struct tm_huge *huge, const void *block) {
    return (uintptr_t)huge ^ (uintptr_t)block ^ (uintptr_t)tm_os.secret;
}

bool tm_huge_is_at(const struct tm_huge *huge, const void *block) {
    const uintptr_t *words = (const uintptr_t *)block - 2;
    return words[1] == (uintptr_t)huge && words[0] == check_word(huge, block);
}

struct tm_huge *tm_huge_of(const void *block) {
    if ((uintptr_t)block % tm_os.page_size)
        tm_pool_fault(TM_INVALID_POINTER, block);
    struct tm_huge *huge = (struct tm_huge *)((const uintptr_t *)block)[-1];
    if (!tm_huge_is_at(huge, block))
        tm_pool_fault(TM_SMASHED_TAG, block);
    return huge;
}

static size_t lead(void) { return tm_mapping_unit(); }

static size_t length_of(const struct tm_huge *huge) { return (size_t)(huge->end - (char *)huge); }

/* Linux moves a mapping of whole huge pages a page table at a time, not a page at a time. */
static size_t length_for(size_t used) {
    return tm_round_up(tm_max(used, 2 * lead()), used < 4 * TM_HUGE_PAGE ? lead() : TM_HUGE_PAGE);
}

static bool is_stocked(const struct tm_huge *huge) {
    return tm_stock_holds(tm_account_stock(huge->pages->account), huge);
}

static void enlist(struct tm_huge *huge) {
    uintptr_t *words = (uintptr_t *)huge->block - 2;
    words[0] = check_word(huge, huge->block);
    words[1] = (uintptr_t)huge;
    tm_map_set(tm_align_down(huge->block, TM_GRANULE), TM_GRANULE, NULL, TM_KIND_HUGE);
    tm_ring_append(&huge->pages->huge, &huge->link);
    tm_add(&huge->pages->huge_blocks, 1);
    tm_add(&huge->pages->huge_bytes, tm_huge_usable(huge));
    tm_add_shared(&mappings, 1);
}

static void unlist(struct tm_huge *huge) {
    tm_source_unmark(huge->pages->account, tm_align_down(huge->block, TM_GRANULE), TM_GRANULE);
    tm_ring_remove(&huge->pages->huge, &huge->link);
    tm_subtract(&huge->pages->huge_blocks, 1);
    tm_subtract(&huge->pages->huge_bytes, tm_huge_usable(huge));
    tm_add_shared(&mappings, (size_t)-1);
}

/* The account hears only the outcome of a call, or a mapping that is taken and cut would look like
 * a peak of use. */
static void report_retained(struct tm_pages *pages, size_t before) {
    tm_pages_count_idle(pages, pages->retained_bytes - before, true);
}

static void take_retained(struct tm_huge *huge) {
    tm_ring_remove(&huge->pages->retained, &huge->link);
    huge->pages->retained_bytes -= length_of(huge);
}

/* Go over the newest retained mappings. */
static struct tm_huge *next_retained(struct tm_pages *pages, struct tm_huge *huge) {
    TM_STEP();
    struct tm_link *link = huge ? &huge->link : pages->retained;
    if (!link || (huge && link == pages->retained))
        return NULL;
    if (!link->previous) /* never, in a ring */
        __builtin_unreachable();
    return (struct tm_huge *)link->previous;
}

/* A tail that was cut off earlier is joined on again. */
static void retain(struct tm_pages *pages, char *start, char *end) {
    struct tm_huge *other = NULL;
    for (unsigned look = 0; look < TM_RETAINED_LOOKS && (other = next_retained(pages, other));
         look++)
        if ((char *)other == end) {
            end = other->end;
            take_retained(other);
            break;
        }
    struct tm_huge *huge = (struct tm_huge *)start;
    tm_annotate_show(huge, sizeof *huge);
    *huge =
        (struct tm_huge){.pages = pages, .end = end, .since_ms = tm_read(&pages->account->now_ms)};
    tm_ring_append(&pages->retained, &huge->link);
    pages->retained_bytes += length_of(huge);
}

/* Whether to retain bytes of a live block's mapping, from its end. */
static bool may_retain(const struct tm_huge *huge, size_t bytes) {
    struct tm_account *account = huge->pages->account;
    bool wanted = bytes <= tm_min(2 * tm_read(&account->learnt), TM_RETAINED_MAX);
    bool capped = bytes > tm_account_cap(account) && !tm_headroom_size();
    if (!(wanted || capped) || is_stocked(huge) || !tm_os_is_plain((char *)huge, length_of(huge)))
        return false;
    tm_os_remove_guards(huge->end - bytes, bytes);
    return true;
}

static void unmap(struct tm_pages *pages, char *start, size_t bytes) {
    tm_source_discard(pages->account, start, bytes, bytes, false);
    tm_account_gave_back(pages->account, bytes);
}

/* Lengthen a mapping that is in no list, and prepare the page map for where it lands. */
static struct tm_huge *lengthen(struct tm_huge *huge, size_t length) {
    struct tm_pages *pages = huge->pages;
    size_t old = length_of(huge), offset = (size_t)(huge->block - (char *)huge);
    if (!tm_map_get_spare(&pages->spare_leaf) || !tm_account_charge(pages->account, length - old))
        return NULL;
    tm_annotate_show(huge, old);
    if (!(huge = tm_os_remap(huge, old, length))) {
        tm_account_refund(pages->account, length - old);
        return NULL;
    }
    tm_account_grew(pages->account, length - old);
    tm_account_add_mapped(pages->account, length - old);
    tm_headroom_note_growth(length - old);
    huge->block = (char *)huge + offset;
    huge->end = (char *)huge + length;
    tm_map_prepare_with(huge->block, &pages->spare_leaf);
    return huge;
}

/* Whether most of a sample of its pages hold data. If not, fresh ones are cheaper than zeroing. */
static bool is_well_used(const struct tm_huge *huge) {
    unsigned used = 0;
    for (size_t look = 0; look < TM_RETAINED_LOOKS; look++) {
        const char *at = (char *)huge + length_of(huge) / TM_RETAINED_LOOKS * (look + 1) - 1;
        const size_t *word = (size_t *)tm_align_down(at, tm_os.page_size);
        size_t any = 0;
        for (size_t i = 0; i < tm_os.page_size / sizeof *word; i++)
            any |= word[i];
        used += any != 0;
    }
    return used > TM_RETAINED_LOOKS * 3 / 4;
}

/* The smallest of the newest retained mappings that is long enough, or else the longest. */
static struct tm_huge *best_retained(struct tm_pages *pages, size_t length) {
    struct tm_huge *best = NULL, *huge = NULL;
    for (unsigned look = 0; look < TM_RETAINED_LOOKS && (huge = next_retained(pages, huge)); look++)
        if (!best ||
            (length_of(best) < length ? length_of(huge) > length_of(best)
                                      : length_of(huge) - length < length_of(best) - length))
            best = huge;
    return best && length_of(best) >= 2 * lead() ? best : NULL;
}

static char *aligned_start(struct tm_huge *huge, size_t alignment) {
    return tm_align_up((char *)huge + lead(), alignment) - lead();
}

/* Cut a block's mapping out of one that is in no list, and retain the rest. */
static struct tm_huge *cut(struct tm_huge *whole, size_t length, size_t alignment) {
    struct tm_pages *pages = whole->pages;
    whole->block = (char *)whole + lead();
    struct tm_huge *fitting = aligned_start(whole, alignment) + length <= whole->end
                                  ? whole
                                  : lengthen(whole, length + alignment - tm_os.page_size);
    whole = fitting ? fitting : whole;
    char *start = aligned_start(whole, alignment), *end = whole->end;
    if (!fitting || !tm_map_prepare(start + lead(), TM_GRANULE)) {
        retain(pages, (char *)whole, end);
        return NULL;
    }
    if (start + length < end)
        retain(pages, start + length, end);
    if (start != (char *)whole)
        retain(pages, (char *)whole, start);
    struct tm_huge *huge = (struct tm_huge *)start;
    tm_annotate_show(huge, lead());
    *huge = (struct tm_huge){.pages = pages, .block = start + lead(), .end = start + length};
    return huge;
}

/* Every kind of request must take a retained mapping, or under purge_step a loop would leave them
 * behind faster than they go back. */
static struct tm_huge *reuse(struct tm_pages *pages, size_t size, size_t alignment,
                             struct tm_span *fresh) {
    size_t before = pages->retained_bytes, length = length_for(lead() + size);
    struct tm_huge *huge = alignment <= length ? best_retained(pages, length) : NULL;
    if (!huge)
        return NULL;
    bool sparse = fresh && !is_well_used(huge);
    take_retained(huge);
    if ((huge = cut(huge, length, alignment)))
        tm_headroom_note_growth(0);
    report_retained(pages, before);
    if (huge && sparse && tm_os_purge(huge->block, tm_huge_usable(huge)))
        *fresh = (struct tm_span){huge->block, huge->end};
    return huge;
}

static struct tm_huge *take_new(struct tm_pages *pages, size_t size, size_t alignment,
                                struct tm_span *fresh) {
    struct tm_account *account = pages->account;
    size_t length = length_for(lead() + size);
    if (length > tm_account_room(account))
        return NULL;
    struct tm_span memory = tm_source_take(account, size + 2 * lead() + alignment, false);
    bool mapped = !memory.start;
    struct tm_huge *huge = NULL;
    if (mapped && tm_account_stock(account) && tm_option(reserve_grow) &&
        (huge = reuse(pages, size, alignment, fresh)))
        return huge;
    if (mapped) {
        size_t option = tm_option(huge_pages);
        enum tm_page_advice advice = option != TM_AUTO    ? (enum tm_page_advice)option
                                     : tm_headroom_size() ? TM_PAGES_HUGE
                                                          : TM_PAGES_ANY;
        if (!(memory.start = tm_source_map(account, length, alignment, lead(), advice)))
            return NULL;
        memory.end = memory.start + length;
    }
    length = (size_t)(memory.end - memory.start);
    if (!tm_account_charge(account, length)) {
        tm_source_discard(account, memory.start, length, 0, false);
        return NULL;
    }
    tm_account_grew(account, length);
    huge = (struct tm_huge *)memory.start;
    *huge = (struct tm_huge){
        .pages = pages, .block = tm_align_up(memory.start + lead(), alignment), .end = memory.end};
    if (mapped)
        tm_headroom_note_growth(length);
    if (mapped && fresh)
        *fresh = (struct tm_span){huge->block, huge->end};
    return huge;
}

struct tm_huge *tm_huge_alloc(struct tm_pages *pages, size_t size, size_t alignment,
                              struct tm_span *fresh) {
    alignment = tm_max(alignment, tm_os.page_size);
    /* A reserve comes before the retained mappings, and a headroom after them. */
    struct tm_huge *huge =
        tm_account_stock(pages->account) ? NULL : reuse(pages, size, alignment, fresh);
    if (!huge && !(huge = take_new(pages, size, alignment, fresh)))
        return NULL;
    enlist(huge);
    tm_annotate_hide(huge->block, tm_huge_usable(huge));
    return huge;
}

void tm_huge_retire(struct tm_huge *huge) {
    if (atomic_exchange_explicit(&huge->freed, true, memory_order_relaxed))
        tm_pool_fault(TM_DOUBLE_FREE, huge->block);
    huge->retain = may_retain(huge, length_of(huge));
}

void tm_huge_scrub(struct tm_huge *huge) {
    if (!huge->retain && !is_stocked(huge))
        tm_os_renew(huge->block, tm_huge_usable(huge));
}

void tm_huge_free(struct tm_huge *huge) {
    unlist(huge);
    struct tm_pages *pages = huge->pages;
    size_t before = pages->retained_bytes;
    if (huge->retain)
        retain(pages, (char *)huge, huge->end);
    else
        unmap(pages, (char *)huge, length_of(huge));
    report_retained(pages, before);
}

static void shorten(struct tm_huge *huge, size_t length) {
    char *tail = (char *)huge + length;
    size_t bytes = length_of(huge) - length;
    if (may_retain(huge, bytes)) {
        retain(huge->pages, tail, huge->end);
        report_retained(huge->pages, huge->pages->retained_bytes - bytes);
    } else {
        if (tm_headroom_size()) /* its first page will hold a link */
            tm_os_renew(tail, tm_os.page_size);
        unmap(huge->pages, tail, bytes);
    }
    huge->end = tail;
}

void *tm_huge_resize(struct tm_huge *huge, size_t size) {
    size_t used = (size_t)(huge->block - (char *)huge) + size, least = length_for(used);
    if (is_stocked(huge))
        return used <= length_of(huge) && used > length_of(huge) / 2 ? huge->block : NULL;
    struct tm_huge *moved = huge;
    unlist(huge); /* first: the old addresses may be reused at once */
    if (least < length_of(huge)) {
        shorten(huge, least);
    } else if (used > length_of(huge) && tm_account_stock(huge->pages->account)) {
        moved = NULL; /* the reserve may have room by now */
    } else if (used > length_of(huge)) {
        /* An eighth more than it had, if that can be had, spares small steps a call each. */
        size_t ample = length_for(length_of(huge) + length_of(huge) / 8);
        if (ample <= least || !(moved = lengthen(huge, ample)))
            moved = lengthen(huge, least);
    }
    enlist(moved ? moved : huge);
    return moved ? moved->block : NULL;
}

/* From the end, so that the header stays until the last step. */
size_t tm_huge_purge(struct tm_pages *pages, size_t most) {
    struct tm_huge *huge = (struct tm_huge *)pages->retained;
    size_t length = length_of(huge), bytes = most >= length ? length : most & ~(lead() - 1);
    char *start = huge->end - bytes;
    if (bytes == length)
        tm_ring_remove(&pages->retained, &huge->link);
    huge->end = start;
    if (bytes)
        tm_source_discard(pages->account, start, bytes, bytes, false);
    pages->retained_bytes -= bytes;
    report_retained(pages, pages->retained_bytes + bytes);
    return bytes;
}
