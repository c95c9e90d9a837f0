/* pages.c: keeping the page bitmaps of pages.h. */
#include "heap/pages.h"

#include "heap/source.h"

/* A free block keeps two links at its start, and a footer and the next tag at its end. */
#define EDGE (2 * sizeof(size_t))

/* The pages from first up to end, numbered from the segment's start. */
struct pages {
    size_t first, end;
};

static size_t offset_in(const struct tm_segment *segment, const char *p) {
    return (size_t)(p - (const char *)segment);
}

static char *page_at(const struct tm_segment *segment, size_t page) {
    return (char *)segment + (page << tm_os.page_bits);
}

TM_INLINE struct pages touching(const struct tm_segment *segment, const char *block, size_t size) {
    size_t from = offset_in(segment, block) - EDGE;
    size_t to = tm_min(from + size + 2 * EDGE, segment->bytes);
    return (struct pages){from >> tm_os.page_bits, ((to - 1) >> tm_os.page_bits) + 1};
}

TM_INLINE struct pages inside(const struct tm_segment *segment, const char *block, size_t size) {
    size_t at = offset_in(segment, block);
    return (struct pages){((at + EDGE - 1) >> tm_os.page_bits) + 1,
                          (at + size - EDGE) >> tm_os.page_bits};
}

/* The bits of one word that stand for pages in the range, which has some in that word. */
TM_INLINE uint64_t bits_of(size_t word, struct pages range) {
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

TM_INLINE void count_idle(struct tm_segment *segment, size_t change) {
    segment->idle += change;
    tm_add(&segment->arena->idle, change);
}

static void count_committed(struct tm_segment *segment, size_t change) {
    segment->committed += change;
    tm_add(&segment->arena->committed, change);
}

static bool commit(struct tm_segment *segment, size_t bytes) {
    if (!tm_source_charge(segment->arena->heap, bytes))
        return false;
    count_committed(segment, bytes);
    struct tm_arena *arena = segment->arena;
    size_t committed = tm_read(&arena->committed);
    if (committed > arena->growth_mark) {
        arena->growth_mark = tm_pages_growth_mark(committed);
        tm_write(&arena->has_grown, tm_read(&arena->idle) > tm_max(committed / 32, TM_MIB));
    }
    return true;
}

size_t tm_pages_start(struct tm_segment *segment) {
    struct tm_run run = segment->run;
    struct pages range = inside(segment, run.first, (size_t)(run.sentinel - run.first));
    if (range.first >= range.end)
        return 0;
    FOR_EACH_WORD(word, range) { segment->pages[word].clean = bits_of(word, range); }
    return (range.end - range.first) << tm_os.page_bits;
}

TM_INLINE size_t clean_bytes(const struct tm_segment *segment, struct pages range) {
    size_t bytes = 0;
    FOR_EACH_WORD(word, range) {
        uint64_t clean = segment->pages[word].clean & bits_of(word, range);
        if (clean)
            bytes += bytes_of(clean);
    }
    return bytes;
}

bool tm_pages_any_clean(const struct tm_segment *segment, const char *block, size_t size) {
    return !segment->pinned && clean_bytes(segment, touching(segment, block, size));
}

struct tm_span tm_pages_longest_clean(const struct tm_segment *segment, char *block, size_t size) {
    struct tm_span best = {0}, last = {0};
    struct pages range = inside(segment, block, size);
    if (segment->pinned || range.first >= range.end)
        return best;
    FOR_EACH_WORD(word, range) {
        uint64_t clean = segment->pages[word].clean & bits_of(word, range);
        for (uint64_t run; (run = lowest_run(clean)); clean ^= run) { /* cheaper than the zeroing */
            char *start = start_of(segment, word, run);
            last = (struct tm_span){start == last.end ? last.start : start, start + bytes_of(run)};
            if (last.end - last.start > best.end - best.start)
                best = last;
        }
    }
    return best;
}

bool tm_pages_use(struct tm_segment *segment, const char *block, size_t size) {
    if (segment->pinned)
        return true;
    struct pages range = touching(segment, block, size);
    size_t clean = clean_bytes(segment, range);
    if (clean && !commit(segment, clean))
        return false;
    FOR_EACH_WORD(word, range) {
        struct tm_page_bits *bits = &segment->pages[word];
        uint64_t used = bits_of(word, range);
        if (!((bits->idle | bits->clean) & used))
            continue;
        count_idle(segment, -bytes_of(bits->idle & used));
        *bits = (struct tm_page_bits){bits->clean & ~used, bits->idle & ~used, bits->old & ~used};
    }
    return true;
}

void tm_pages_vacate(struct tm_segment *segment, const char *block, size_t size, const char *hole) {
    struct pages around = touching(segment, block, size);
    struct pages range = inside(segment, hole, tm_block_size(hole));
    range = (struct pages){tm_max(range.first, around.first), tm_min(range.end, around.end)};
    if (range.first >= range.end || segment->pinned)
        return;
    FOR_EACH_WORD(word, range) { segment->pages[word].idle |= bits_of(word, range); }
    count_idle(segment, (range.end - range.first) << tm_os.page_bits);
}

void tm_pages_populate(struct tm_segment *segment, char *block) {
    size_t first = (offset_in(segment, block) >> tm_os.page_bits) + 1, word = first / 64;
    if (segment->pinned || page_at(segment, first) >= segment->run.sentinel)
        return;
    struct pages range = {first, first + (TM_POPULATE_BYTES >> tm_os.page_bits)};
    struct tm_page_bits *bits = &segment->pages[word];
    uint64_t run = lowest_run(bits->clean & bits_of(word, range));
    if (!run || !commit(segment, bytes_of(run)))
        return;
    tm_os_populate(start_of(segment, word, run), bytes_of(run));
    bits->clean ^= run;
    bits->idle |= run;
    count_idle(segment, bytes_of(run));
}

bool tm_pages_purge(struct tm_segment *segment, size_t word, bool only_old) {
    TM_STEP();
    struct tm_page_bits *bits = &segment->pages[word];
    uint64_t run = lowest_run(only_old ? bits->old : bits->idle);
    if (!run) {
        bits->old = bits->idle;
        return false;
    }
    size_t most = tm_max(TM_PURGE_STEP >> tm_os.page_bits, 1);
    if (most < 64)
        run &= ~(run << most);
    size_t bytes = bytes_of(run);
    /* Pages that the kernel would not take, such as locked ones, are not offered again. */
    bits->idle ^= run;
    bits->old &= ~run;
    count_idle(segment, -bytes);
    if (tm_os_purge(start_of(segment, word, run), bytes)) {
        bits->clean |= run;
        count_committed(segment, -bytes);
        tm_source_refund(segment->arena->heap, bytes);
    }
    return true;
}

bool tm_pages_pin(struct tm_segment *segment) {
    if (segment->pinned)
        return true;
    if (!commit(segment, segment->bytes - segment->committed))
        return false;
    /* All of it: a block in use may have pages that were never written, and it will be reused. */
    tm_os_touch(segment, segment->bytes);
    count_idle(segment, -segment->idle);
    segment->pinned = true;
    return true;
}
