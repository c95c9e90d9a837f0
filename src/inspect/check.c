/* check.c: canaries, the quarantine, and the reports of their faults.
 * A block in quarantine starts with its mark, so a walk passes over it and a second free is caught.
 */
#include "inspect/check.h"

#include "heap/alloc.h"
#include "heap/arena.h"
#include "heap/blocks.h"
#include "heap/huge.h"
#include "heap/walk.h"
#include "inspect/session.h"
#include "inspect/symbols.h"
#include "lifetime/separate.h"
#include "options/options.h"
#include "os/file.h"
#include "os/text.h"
#include "pool/annotate.h"

#include <stdlib.h>
#include <string.h>

/* As a pointer, poison is no address; and neither byte is common in text or small numbers. */
enum { POISON = 0xDF, CANARY = 0xCB, SLOTS = 1 << 18, PATIENCE_MS = 100 };

/* A ring, oldest first. Exchanging a slot hands its block over: acquire and release. The counters
 * are relaxed, and a race on them only makes a block leave early or late. */
static struct {
    char *_Atomic *slots;
    _Atomic size_t next_in, next_out, bytes;
} quarantine;

bool tm_check_start(void) {
    quarantine.slots = tm_os_map(SLOTS * sizeof(char *), tm_os.page_size, 0, false);
    if (!quarantine.slots)
        tm_warn("cannot map the quarantine: raise the limit on address space (ulimit -v)");
    return quarantine.slots != NULL;
}

static void write_stack(struct tm_out *out, const char *title, tm_stack_id id) {
    if (!id)
        return;
    struct tm_symbols symbols = tm_symbols_none();
    tm_symbols_add(&symbols, tm_stack_at(id));
    tm_symbols_resolve(&symbols);
    tm_out(out, "tmmalloc:   %s\n", title);
    tm_symbols_write_stack(&symbols, tm_stack_at(id), out);
    tm_symbols_free(&symbols);
}

/* trailer is NULL if the write has reached that too. */
static TM_COLD TM_NOINLINE _Noreturn void fail(const char *fault, const char *block, size_t offset,
                                               const struct tm_trailer *trailer) {
    tm_watcher_pause(true);
    struct tm_out out = {.fd = tm_stderr_find()};
    tm_out_process(&out);
    tm_out(&out, "%s: byte %zu of the block of ", fault, offset);
    if (trailer)
        tm_out(&out, "%zu byte%s", trailer->size, tm_plural(trailer->size));
    else
        tm_out(&out, "at most %zu bytes", offset);
    tm_out(&out, " at %p was written\n", (const void *)block);
    tm_out_flush(&out);
    if (trailer) {
        write_stack(&out, "allocated at", trailer->allocated_at);
        write_stack(&out, "freed at", trailer->freed_at);
    }
    tm_out_flush(&out);
    abort();
}

/* The offset of the first byte from this one on that is not expected, or end. */
static size_t first_other(const char *block, size_t from, size_t end, unsigned char expected) {
    const unsigned char *bytes = (const unsigned char *)block;
    /* Not memcmp(), which AddressSanitizer would check. */
    for (uint64_t word; from + sizeof word <= end; from += sizeof word) {
        memcpy(&word, bytes + from, sizeof word);
        if (word != expected * UINT64_C(0x0101010101010101))
            break;
    }
    while (from < end && bytes[from] == expected)
        from++;
    return from;
}

static size_t end_of_canary(size_t usable, size_t size) {
    return tm_min(usable - sizeof(struct tm_trailer), size + TM_CANARY_MOST);
}

void tm_check_arm(char *block, size_t usable, size_t size) {
    memset(block + size, CANARY, end_of_canary(usable, size) - size);
}

struct tm_trailer tm_check_live(const char *block, size_t usable) {
    const struct tm_trailer *trailer = tm_trailer_of(block, usable);
    if (!trailer)
        fail("heap overflow", block, usable - sizeof *trailer, NULL);
    if (trailer->freed_at) /* freed again, with its mark gone */
        fail("write after free", block, 0, trailer);
    size_t end = tm_watching.check ? end_of_canary(usable, trailer->size) : trailer->size;
    size_t other = first_other(block, trailer->size, end, CANARY);
    if (other != end)
        fail("heap overflow", block, other, trailer);
    return *trailer;
}

/* As tm_identify() gives it, which refuses a marked block. */
static size_t usable_of_held(const char *block) {
    TM_UNCHECKED;
    bool huge = tm_entry_kind(tm_map_entry(block)) == TM_KIND_HUGE;
    return (huge ? tm_huge_usable(tm_huge_of(block))
                 : tm_run_check_used(tm_segment_of(block)->run, block) - TM_TAG_BYTES) -
           TM_REDZONE;
}

/* Put block, which may be NULL, in a slot, and check and free what was there. */
static bool replace(size_t index, char *block) {
    char *old =
        atomic_exchange_explicit(&quarantine.slots[index % SLOTS], block, memory_order_acq_rel);
    if (!old)
        return false;
    size_t usable = usable_of_held(old), end = usable - sizeof(struct tm_trailer), other = 0;
    tm_annotate_show(old, usable);
    const struct tm_trailer *trailer = tm_trailer_of(old, usable);
    const uint64_t mark = tm_mark_of(old);
    while (other < sizeof mark && old[other] == ((const char *)&mark)[other])
        other++;
    if (other == sizeof mark)
        other = first_other(old, other, end, POISON);
    if (other != end || !trailer)
        fail("write after free", old, other, trailer);
    atomic_fetch_sub_explicit(&quarantine.bytes, usable, memory_order_relaxed);
    *(tm_mark *)old = 0;
    tm_release(old);
    return true;
}

void tm_check_hold(char *block, size_t usable, struct tm_trailer trailer) {
    /* A separate heap may be destroyed with all its blocks at any time. */
    size_t most = tm_option(quarantine);
    if (usable > most || tm_arena_of(block)->heap->separate) {
        tm_release(block);
        return;
    }
    tm_annotate_show(block, usable);
    *(tm_mark *)block = tm_mark_of(block);
    memset(block + sizeof(tm_mark), POISON, usable - sizeof trailer - sizeof(tm_mark));
    tm_trailer_write(block, usable, trailer);
    tm_annotate_hide(block, usable);
    atomic_fetch_add_explicit(&quarantine.bytes, usable, memory_order_relaxed);
    size_t in = atomic_fetch_add_explicit(&quarantine.next_in, 1, memory_order_relaxed);
    replace(in, block);
    size_t out = atomic_load_explicit(&quarantine.next_out, memory_order_relaxed);
    if ((ptrdiff_t)(in - out) >= SLOTS)
        out = in - SLOTS + 1;
    while ((ptrdiff_t)(in - out) > 0 && tm_read(&quarantine.bytes) > most)
        replace(out++, NULL);
    atomic_store_explicit(&quarantine.next_out, out, memory_order_relaxed);
}

bool tm_check_let_go(void) {
    bool any = false;
    size_t slots = tm_min(tm_read(&quarantine.next_in), SLOTS);
    for (size_t i = 0; i < slots && tm_read(&quarantine.bytes); i++)
        any |= replace(i, NULL);
    return any;
}

/* Sequentially consistent: they bracket the changes to blocks, as in a sequence lock. */
static _Atomic size_t changes_begun, changes_ended;

void tm_check_begin_change(void) {
    if (tm_watching.check)
        changes_begun++;
}

void tm_check_end_change(void) {
    if (tm_watching.check)
        changes_ended++;
}

/* A block that another thread is changing looks smashed for a moment, or for good if that thread
 * vanished in a fork. So only what is seen while none is at work counts. */
static TM_COLD bool check_block(const struct tm_live *live, void *waited_ms) {
    for (unsigned *ms = waited_ms; live->type == TM_WATCHED; ++*ms) {
        size_t ended = changes_ended;
        const struct tm_trailer *trailer = tm_trailer_of(live->block, live->usable);
        size_t size = trailer ? trailer->size : 0, end = end_of_canary(live->usable, size);
        size_t other =
            trailer ? first_other(live->block, size, end, CANARY) : live->usable - sizeof *trailer;
        if (tm_is_marked(live->block) || (trailer && other == end))
            break;
        if (changes_begun == ended)
            fail("heap overflow", live->block, other, trailer);
        if (*ms >= PATIENCE_MS)
            break;
        tm_os_sleep_ms(1);
    }
    return true;
}

void tm_check_all(void) {
    tm_check_let_go();
    tm_separate_keep(true);
    struct tm_heap *heap = &tm_process_heap;
    for (struct tm_heap *separate = NULL; heap; heap = separate = tm_separate_next(separate)) {
        const void *where;
        const char *damage = NULL;
        if (tm_walk_live(heap, false, check_block, &(unsigned){0}) == TM_WALK_DAMAGED &&
            (damage = tm_find_damage(heap, &where)))
            tm_fatal("the heap is damaged: %s, at %p", damage, where);
    }
    tm_separate_keep(false);
}
