/* bitmaps.c: the state of each page, and the list that finds the oldest idle ones at once. */
#include "heap/pages/internal.h"
#include "options/options.h"

/* A free block keeps two links at its start, and a footer and the next tag at its end. */
#define EDGE (2 * sizeof(size_t))

/* The pages from first up to end, numbered from the segment's start. */
struct range {
    size_t first, end;
};

static size_t offset_in(const struct tm_segment *segment, const char *p) {
    return (size_t)(p - (const char *)segment);
}

static char *page_at(const struct tm_segment *segment, size_t page) {
    return (char *)segment + (page << tm_os.page_bits);
}

TM_INLINE struct range touching(const struct tm_segment *segment, const char *block, size_t size) {
    size_t from = offset_in(segment, block) - EDGE;
    size_t to = tm_min(from + size + 2 * EDGE, segment->bytes);
    return (struct range){from >> tm_os.page_bits, ((to - 1) >> tm_os.page_bits) + 1};
}

TM_INLINE struct range inside(const struct tm_segment *segment, const char *block, size_t size) {
    size_t at = offset_in(segment, block);
    return (struct range){((at + EDGE - 1) >> tm_os.page_bits) + 1,
                          (at + size - EDGE) >> tm_os.page_bits};
}

/* The bits of one word that stand for pages in the range, which has some in that word. */
TM_INLINE uint64_t bits_of(size_t word, struct range range) {
    TM_STEP();
    uint64_t from_first = word == range.first / 64 ? UINT64_MAX << range.first % 64 : UINT64_MAX;
    return word == range.end / 64 ? from_first & ~(UINT64_MAX << range.end % 64) : from_first;
}

#define FOR_EACH_WORD(word, range)                                                                 \
    for (size_t word = (range).first / 64; (word)*64 < (range).end; (word)++)

/* Without a popcount instruction the builtin is a call into libgcc. */
TM_INLINE size_t bytes_of(uint64_t bits) {
    bits -= bits >> 1 & 0x5555555555555555U;
    bits = (bits & 0x3333333333333333U) + (bits >> 2 & 0x3333333333333333U);
    bits = (bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0FU;
    return (size_t)(bits * 0x0101010101010101U >> 56) << tm_os.page_bits;
}

/* The lowest run of set bits, and the memory that a run stands for. */
static uint64_t lowest_run(uint64_t bits) { return bits & ~(bits + (bits & -bits)); }

static char *start_of(const struct tm_segment *segment, size_t word, uint64_t run) {
    return page_at(segment, word * 64 + (size_t)__builtin_ctzll(run));
}

static bool retained_is_oldest(const struct tm_pages *pages) {
    const struct tm_huge *huge = (struct tm_huge *)pages->retained;
    const struct tm_page_word *word = (struct tm_page_word *)pages->idle_words;
    return huge && (!word || (ptrdiff_t)(word->since_ms - huge->since_ms) >= 0);
}

void tm_pages_count_idle(struct tm_pages *pages, size_t change, bool at_once) {
    tm_add(&pages->idle, change);
    if (retained_is_oldest(pages))
        tm_write(&pages->oldest_ms, ((struct tm_huge *)pages->retained)->since_ms);
    else if (pages->idle_words)
        tm_write(&pages->oldest_ms, ((struct tm_page_word *)pages->idle_words)->since_ms);
    size_t unreported = tm_read(&pages->idle) - pages->reported_idle;
    if (at_once || tm_min(unreported, -unreported) >= TM_REPORT_STEP) {
        pages->reported_idle += unreported;
        tm_account_add_idle(pages->account, unreported);
    }
}

TM_INLINE void set_idle(struct tm_pages *pages, struct tm_page_word *word, uint64_t bits) {
    size_t now_ms = tm_read(&pages->account->now_ms);
    if (word->idle && word->since_ms != now_ms)
        tm_ring_remove(&pages->idle_words, &word->link);
    if (!word->idle || word->since_ms != now_ms)
        tm_ring_append(&pages->idle_words, &word->link);
    word->since_ms = now_ms;
    word->idle |= bits;
}

/* Returns how many bytes were idle. */
TM_INLINE size_t clear_idle(struct tm_segment *segment, struct tm_page_word *word, uint64_t bits) {
    if (!(bits &= word->idle))
        return 0;
    if (!(word->idle ^= bits))
        tm_ring_remove(&segment->pages->idle_words, &word->link);
    return bytes_of(bits);
}

static void count_idle(struct tm_segment *segment, size_t change, bool at_once) {
    segment->idle += change;
    tm_pages_count_idle(segment->pages, change, at_once);
}

static void count_committed(struct tm_segment *segment, size_t change) {
    segment->committed += change;
    tm_add(&segment->pages->committed, change);
}

static struct range all_of(const struct tm_segment *segment) {
    return (struct range){0, segment->bytes >> tm_os.page_bits};
}

size_t tm_pages_start_clean(struct tm_segment *segment) {
    struct tm_run run = segment->run;
    struct range range = inside(segment, run.first, (size_t)(run.sentinel - run.first));
    if (range.first >= range.end)
        return 0;
    FOR_EACH_WORD(word, range) { segment->words[word].clean = bits_of(word, range); }
    return (range.end - range.first) << tm_os.page_bits;
}

void tm_pages_forget_idle(struct tm_segment *segment) {
    for (struct tm_page_word *word = segment->words; segment->idle; word++) {
        TM_STEP();
        size_t bytes = clear_idle(segment, word, UINT64_MAX);
        count_idle(segment, -bytes, bytes == segment->idle);
    }
}

TM_INLINE size_t clean_bytes(const struct tm_segment *segment, struct range range) {
    size_t bytes = 0;
    if (segment->committed != segment->bytes)
        FOR_EACH_WORD(word, range) {
            uint64_t clean = segment->words[word].clean & bits_of(word, range);
            if (clean)
                bytes += bytes_of(clean);
        }
    return bytes;
}

bool tm_pages_any_clean(const struct tm_segment *segment, const char *block, size_t size) {
    return clean_bytes(segment, touching(segment, block, size));
}

struct tm_span tm_pages_longest_clean(const struct tm_segment *segment, char *block, size_t size) {
    struct tm_span best = {0}, last = {0};
    struct range range = inside(segment, block, size);
    if (segment->pinned || range.first >= range.end)
        return best;
    FOR_EACH_WORD(word, range) {
        uint64_t clean = segment->words[word].clean & bits_of(word, range);
        for (uint64_t run; (run = lowest_run(clean)); clean ^= run) { /* cheaper than the zeroing */
            char *start = start_of(segment, word, run);
            last = (struct tm_span){start == last.end ? last.start : start, start + bytes_of(run)};
            if (last.end - last.start > best.end - best.start)
                best = last;
        }
    }
    return best;
}

/* Make clean pages idle. False at the heap's limit. */
static bool commit_as_idle(struct tm_segment *segment, size_t word, uint64_t bits) {
    if (!tm_account_charge(segment->pages->account, bytes_of(bits)))
        return false;
    segment->words[word].clean ^= bits;
    set_idle(segment->pages, &segment->words[word], bits);
    count_committed(segment, bytes_of(bits));
    count_idle(segment, bytes_of(bits), false);
    return true;
}

/* Fault in, with one call, the pages of a block that has just taken clean ones and those after. */
static void prefault(struct tm_segment *segment, struct range used) {
    size_t word = used.end / 64, ahead = TM_PREFAULT_BYTES >> tm_os.page_bits;
    if (page_at(segment, used.end) >= segment->run.sentinel)
        return;
    struct range range = {used.end, used.first + ahead};
    uint64_t run = range.first < range.end ? segment->words[word].clean & bits_of(word, range) : 0;
    run = run >> used.end % 64 & 1 ? lowest_run(run) : 0;
    if (run && !commit_as_idle(segment, word, run))
        return;
    size_t bytes = ((used.end - used.first) << tm_os.page_bits) + bytes_of(run);
    if (bytes > 2 * tm_os.page_size)
        tm_os_populate(page_at(segment, used.first), bytes);
    tm_account_grew(segment->pages->account, bytes_of(run));
}

static TM_NOINLINE bool commit(struct tm_segment *segment, struct range range, size_t clean,
                               bool dense) {
    struct tm_pages *pages = segment->pages;
    if (!tm_account_charge(pages->account, clean))
        return false;
    FOR_EACH_WORD(word, range) { segment->words[word].clean &= ~bits_of(word, range); }
    count_committed(segment, clean);
    if (range.end <= segment->reached)
        tm_account_regrew(pages->account, clean);
    segment->reached = tm_max(segment->reached, range.end);
    tm_account_grew(pages->account, clean);
    tm_headroom_note_growth(clean);
    pages->dense_bytes = dense ? pages->dense_bytes + clean : 0;
    if (pages->dense_bytes >= TM_PREFAULT_BYTES && tm_read(&pages->committed) > TM_PREFAULT_FROM &&
        tm_option(huge_pages) != 1 && !tm_headroom_size())
        prefault(segment, range);
    return true;
}

bool tm_pages_use(struct tm_segment *segment, const char *block, size_t size, bool dense) {
    if (segment->pinned)
        return true;
    struct range range = touching(segment, block, size);
    size_t clean = clean_bytes(segment, range), idle = 0;
    if (clean && !commit(segment, range, clean, dense))
        return false;
    if (!dense) /* it may have taken prefaulted pages for nothing */
        segment->pages->dense_bytes = 0;
    FOR_EACH_WORD(word, range) {
        idle += clear_idle(segment, &segment->words[word], bits_of(word, range));
    }
    if (idle)
        count_idle(segment, -idle, false);
    if (size >= TM_LARGE_MIN)
        tm_account_note_large(segment->pages->account, size, 1);
    return true;
}

void tm_pages_vacate(struct tm_segment *segment, const char *block, size_t size, const char *hole) {
    struct range around = touching(segment, block, size);
    struct range range = inside(segment, hole, tm_block_size(hole));
    range = (struct range){tm_max(range.first, around.first), tm_min(range.end, around.end)};
    if (range.first >= range.end || segment->pinned)
        return;
    FOR_EACH_WORD(word, range) {
        set_idle(segment->pages, &segment->words[word], bits_of(word, range));
    }
    count_idle(segment, (range.end - range.first) << tm_os.page_bits, false);
    if (size >= TM_LARGE_MIN)
        tm_account_note_large(segment->pages->account, size, -1);
}

/* The lowest idle run of a word, as far as it goes on in the next ones, up to most pages. */
static struct range idle_run(const struct tm_segment *segment, size_t word, size_t most) {
    size_t first = word * 64 + (size_t)__builtin_ctzll(segment->words[word].idle), end = first;
    do {
        TM_STEP();
        uint64_t busy = ~(segment->words[end / 64].idle >> end % 64);
        end += busy ? (size_t)__builtin_ctzll(busy) : 64;
    } while (end % 64 == 0 && end - first < most && end < all_of(segment).end &&
             segment->words[end / 64].idle & 1);
    return (struct range){first, first + tm_min(end - first, most)};
}

struct tm_segment *tm_pages_oldest_segment(const struct tm_pages *pages) {
    return pages->idle_words && !retained_is_oldest(pages) ? tm_segment_of(pages->idle_words)
                                                           : NULL;
}

size_t tm_pages_purge(struct tm_pages *pages, size_t most) {
    if (retained_is_oldest(pages))
        return tm_huge_purge(pages, most);
    if (!pages->idle_words || most < tm_os.page_size)
        return 0;
    struct tm_segment *segment = tm_segment_of(pages->idle_words);
    size_t oldest = (size_t)((struct tm_page_word *)pages->idle_words - segment->words);
    struct range range = idle_run(segment, oldest, most >> tm_os.page_bits);
    size_t bytes = (range.end - range.first) << tm_os.page_bits;
    /* Pages that the kernel would not take, such as locked ones, are not offered again. */
    bool purged = tm_os_purge(page_at(segment, range.first), bytes);
    FOR_EACH_WORD(word, range) {
        clear_idle(segment, &segment->words[word], bits_of(word, range));
        segment->words[word].clean |= purged ? bits_of(word, range) : 0;
    }
    if (purged) {
        count_committed(segment, -bytes);
        tm_account_refund(pages->account, bytes);
    }
    count_idle(segment, -bytes, true);
    return bytes;
}

bool tm_pages_commit_all(struct tm_segment *segment) {
    FOR_EACH_WORD(word, all_of(segment)) {
        if (segment->words[word].clean &&
            !commit_as_idle(segment, word, segment->words[word].clean))
            return false;
    }
    segment->cold = false;
    return true;
}

bool tm_pages_warm(struct tm_segment *segment, bool pin) {
    struct range range = all_of(segment);
    if (segment->pinned)
        return true;
    if (!tm_pages_commit_all(segment))
        return false;
    FOR_EACH_WORD(word, range) {
        struct tm_page_word *bits = &segment->words[word];
        /* A block in use may have pages that were never written, and it will be reused. It may also
         * have guard pages, so only the kernel may try those. */
        uint64_t in_use = bits_of(word, range) & ~bits->idle;
        for (uint64_t run; (run = lowest_run(in_use)); in_use ^= run)
            tm_os_populate(start_of(segment, word, run), bytes_of(run));
        for (uint64_t idle = bits->idle, run; (run = lowest_run(idle)); idle ^= run)
            tm_os_touch(start_of(segment, word, run), bytes_of(run));
    }
    if (pin)
        tm_pages_forget_idle(segment);
    segment->pinned = pin;
    return true;
}
