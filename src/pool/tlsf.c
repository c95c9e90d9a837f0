/* tlsf.c: two-level segregated fit. tlsf.h gives the invariants. */
#include "tlsf.h"

#if !__STDC_HOSTED__
__attribute__((weak)) _Noreturn void tm_pool_fault(const char *what, const void *address) {
    (void)what, (void)address;
    __builtin_trap();
}
#endif

enum link { NEXT, PREVIOUS };

/* A list's number: its row times TM_LISTS, plus its place in the row. It grows with size. */
TM_INLINE size_t list_of(size_t size) {
    unsigned shift = tm_log2(size | (size_t)1 << TM_FIRST_ROW_BITS) - TM_LIST_BITS;
    return (size_t)(shift - 4) * TM_LISTS + (size >> shift);
}

TM_INLINE char *decode_link(const struct tm_tlsf *tlsf, const char *block, enum link which) {
    return (char *)(((const uintptr_t *)block)[which] ^ tlsf->key);
}

TM_INLINE void set_link(const struct tm_tlsf *tlsf, char *block, enum link which, const char *to) {
    ((uintptr_t *)block)[which] = (uintptr_t)to ^ tlsf->key;
}

/* Mark block free and file it. The caller sees to the next block's TM_TAG_PREVIOUS_FREE. */
TM_INLINE void file_block(struct tm_tlsf *tlsf, char *block, size_t size) {
    TM_STEP();
    size_t list = list_of(size);
    struct tm_tlsf_row *row = &tlsf->rows[list / TM_LISTS];
    char *head = row->heads[list % TM_LISTS];
    tm_tag_write(block, size, TM_TAG_FREE);
    *tm_block_footer_before(block + size) = size;
    set_link(tlsf, block, NEXT, head);
    set_link(tlsf, block, PREVIOUS, NULL);
    if (head)
        set_link(tlsf, head, PREVIOUS, block);
    row->heads[list % TM_LISTS] = block;
    row->filled |= (uint32_t)1 << list % TM_LISTS;
    tlsf->filled |= (size_t)1 << list / TM_LISTS;
    tlsf->free_bytes += size;
}

/* Take a free block out of its list, checking that its neighbours there point back at it. */
TM_INLINE void unfile_block(struct tm_tlsf *tlsf, char *block, size_t size) {
    TM_STEP();
    char *next = decode_link(tlsf, block, NEXT), *previous = decode_link(tlsf, block, PREVIOUS);
    if (TM_UNLIKELY(((uintptr_t)next | (uintptr_t)previous) % TM_ALIGNMENT ||
                    (next && decode_link(tlsf, next, PREVIOUS) != block) ||
                    (previous && decode_link(tlsf, previous, NEXT) != block)))
        tm_pool_fault(TM_SMASHED_LINK, block);
    tlsf->free_bytes -= size;
    if (next)
        set_link(tlsf, next, PREVIOUS, previous);
    if (previous) {
        set_link(tlsf, previous, NEXT, next);
        return;
    }
    size_t list = list_of(size);
    struct tm_tlsf_row *row = &tlsf->rows[list / TM_LISTS];
    row->heads[list % TM_LISTS] = next;
    row->filled &= ~((uint32_t)!next << list % TM_LISTS);
    tlsf->filled &= ~((size_t)!row->filled << list / TM_LISTS);
}

void tm_tlsf_add(struct tm_tlsf *tlsf, struct tm_run run) {
    tm_tag_write(run.sentinel, 0, TM_TAG_PREVIOUS_FREE);
    file_block(tlsf, run.first, (size_t)(run.sentinel - run.first));
}

void tm_tlsf_remove(struct tm_tlsf *tlsf, struct tm_run run) {
    unfile_block(tlsf, run.first, (size_t)(run.sentinel - run.first));
}

/* The head of a list, or NULL. Its tag is checked here, before anybody relies on its size. */
TM_INLINE char *head_of(const struct tm_tlsf *tlsf, size_t list) {
    char *head = tlsf->rows[list / TM_LISTS].heads[list % TM_LISTS];
    if (head && TM_UNLIKELY(!tm_block_is_free(head) || list_of(tm_block_size(head)) != list))
        tm_pool_fault(TM_SMASHED_TAG, head);
    return head;
}

/* The head of the first list from this one on that has a block, or NULL. */
TM_INLINE char *first_from(const struct tm_tlsf *tlsf, size_t list) {
    size_t row = list / TM_LISTS;
    if (row >= tlsf->row_count)
        return NULL;
    uint32_t lists = tlsf->rows[row].filled & UINT32_MAX << list % TM_LISTS;
    if (!lists) {
        size_t rows = tlsf->filled & (SIZE_MAX - 1) << row;
        if (!rows)
            return NULL;
        row = tm_lowest_bit(rows);
        lists = tlsf->rows[row].filled;
    }
    return head_of(tlsf, row * TM_LISTS + tm_lowest_bit(lists));
}

char *tm_tlsf_find(const struct tm_tlsf *tlsf, size_t size, size_t alignment) {
    TM_STEP();
    /* Start at the request's own list, where a block of just this size waits after a free. */
    char *hole = first_from(tlsf, list_of(size));
    if (!hole || (size_t)(tm_tlsf_place(hole, alignment) - hole) + size <= tm_block_size(hole))
        return hole;
    /* Go on to the first list in which every block is large enough. */
    size_t enough = alignment > TM_ALIGNMENT ? size + alignment + TM_BLOCK_MIN : size;
    return first_from(tlsf, list_of(enough - TM_ALIGNMENT) + 1);
}

/* Make a used block of the first size bytes of room, which a used block follows, and free the rest.
 */
TM_INLINE void occupy(struct tm_tlsf *tlsf, char *block, size_t size, size_t room, size_t flags) {
    if (room - size >= TM_BLOCK_MIN) {
        file_block(tlsf, block + size, room - size);
    } else {
        size = room;
        tm_tag_store(block + size, tm_tag(block + size) & ~(size_t)TM_TAG_PREVIOUS_FREE);
    }
    tm_tag_write(block, size, flags);
}

void tm_tlsf_take(struct tm_tlsf *tlsf, char *hole, char *block, size_t size, size_t type) {
    size_t room = tm_block_size(hole), lead = (size_t)(block - hole);
    unfile_block(tlsf, hole, room);
    if (lead)
        file_block(tlsf, hole, lead);
    occupy(tlsf, block, size, room - lead, lead ? type | TM_TAG_PREVIOUS_FREE : type);
}

/* The block after a used one. An overflow of the used block hits this tag first. */
TM_INLINE char *checked_next(struct tm_run run, const char *block) {
    char *next = (char *)block + tm_block_size(block);
    /* A sentinel may come early: a pool's run spans all its pieces. */
    bool sane = tm_run_holds(run, next) || (!(tm_tag(next) & TM_TAG_FLAGS) && !tm_block_size(next));
    if (TM_UNLIKELY(!sane || tm_tag(next) & TM_TAG_PREVIOUS_FREE))
        tm_pool_fault(TM_SMASHED_TAG, next);
    return next;
}

/* The free block before this one, whose tag must agree with its footer. */
TM_INLINE char *checked_previous(struct tm_run run, char *block) {
    size_t size = *tm_block_footer_before(block);
    if (TM_UNLIKELY(size % TM_ALIGNMENT || size > (size_t)(block - run.first) ||
                    !tm_block_is_free(block - size) || tm_block_size(block - size) != size))
        tm_pool_fault(TM_SMASHED_TAG, block);
    return block - size;
}

char *tm_tlsf_release(struct tm_tlsf *tlsf, struct tm_run run, char *block) {
    size_t size = tm_run_check_used(run, block), tag = tm_tag(block);
    char *next = checked_next(run, block);
    if (tm_block_is_free(next)) {
        size += tm_block_size(next);
        unfile_block(tlsf, next, tm_block_size(next));
    } else {
        tm_tag_store(next, tm_tag(next) | TM_TAG_PREVIOUS_FREE);
    }
    if (tag & TM_TAG_PREVIOUS_FREE) {
        char *previous = checked_previous(run, block);
        tm_tag_store(block, tag | TM_TAG_FREE); /* left behind to expose a second free */
        size += (size_t)(block - previous);
        unfile_block(tlsf, previous, (size_t)(block - previous));
        block = previous;
    }
    file_block(tlsf, block, size);
    return block;
}

bool tm_tlsf_can_grow(struct tm_run run, const char *block, size_t size) {
    const char *next = checked_next(run, block);
    return tm_block_is_free(next) && tm_block_size(block) + tm_block_size(next) >= size;
}

void tm_tlsf_grow(struct tm_tlsf *tlsf, char *block, size_t size) {
    char *next = block + tm_block_size(block);
    size_t room = tm_block_size(block) + tm_block_size(next);
    unfile_block(tlsf, next, tm_block_size(next));
    occupy(tlsf, block, size, room, tm_tag(block) & TM_TAG_FLAGS);
}

char *tm_tlsf_split(char *block, size_t size) {
    TM_STEP();
    size_t rest = tm_block_size(block) - size;
    if (rest < TM_BLOCK_MIN)
        return NULL;
    tm_tag_write(block + size, rest, 0);
    tm_tag_write(block, size, tm_tag(block) & TM_TAG_FLAGS);
    return block + size;
}

char *tm_tlsf_join(char *block) {
    TM_STEP();
    char *next = block + tm_block_size(block);
    tm_tag_write(block, tm_block_size(block) + tm_block_size(next), tm_tag(block) & TM_TAG_FLAGS);
    tm_tag_store(next, tm_tag(next) | TM_TAG_FREE); /* left behind to expose a second free */
    return block;
}

bool tm_tlsf_verify_run(struct tm_run run, struct tm_tlsf_tally *tally) {
    size_t expected = 0; /* the TM_TAG_PREVIOUS_FREE that the block at hand should have */
    for (char *block = run.first; block != run.sentinel; block += tm_block_size(block)) {
        if (!tm_run_holds(run, block) || (tm_tag(block) & TM_TAG_PREVIOUS_FREE) != expected)
            return false;
        expected = tm_block_is_free(block) ? TM_TAG_PREVIOUS_FREE : 0;
        if (!expected)
            continue;
        size_t size = tm_block_size(block);
        if ((tm_tag(block) & TM_TAG_FLAGS) != TM_TAG_FREE ||
            *tm_block_footer_before(block + size) != size)
            return false;
        tally->blocks++;
        tally->bytes += size;
    }
    return (tm_tag(run.sentinel) & TM_TAG_FLAGS) == expected && tm_block_size(run.sentinel) == 0;
}

bool tm_tlsf_verify_lists(const struct tm_tlsf *tlsf, struct tm_tlsf_tally tally,
                          bool (*holds)(const void *context, const char *block),
                          const void *context) {
    if (tlsf->free_bytes != tally.bytes || tlsf->filled >> tlsf->row_count)
        return false;
    for (size_t list = 0; list < tlsf->row_count * TM_LISTS; list++) {
        const struct tm_tlsf_row *row = &tlsf->rows[list / TM_LISTS];
        const char *block = row->heads[list % TM_LISTS], *previous = NULL;
        if ((tlsf->filled >> list / TM_LISTS & 1) != (row->filled != 0) ||
            (row->filled >> list % TM_LISTS & 1) != (block != NULL))
            return false;
        for (; block; previous = block, block = decode_link(tlsf, block, NEXT)) {
            if (!tally.blocks-- || !holds(context, block) || !tm_block_is_free(block) ||
                list_of(tm_block_size(block)) != list ||
                decode_link(tlsf, block, PREVIOUS) != previous)
                return false;
            tally.bytes -= tm_block_size(block);
        }
    }
    return tally.blocks == 0 && tally.bytes == 0;
}
