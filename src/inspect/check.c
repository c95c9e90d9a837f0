/* check.c: canaries, the quarantine, and the reports of their faults. To the heap a block in
 * quarantine is still live, so a second free comes here, where its stacks are. */
#include "inspect/check.h"

#include "heap/alloc.h"
#include "heap/arena/arena.h"
#include "heap/arena/walk.h"
#include "inspect/guards.h"
#include "inspect/process.h"
#include "inspect/symbols.h"
#include "lifetime/separate.h"
#include "options/options.h"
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

struct fault {
    enum { NO_FAULT, OVERFLOW, WRITE_AFTER_FREE, DOUBLE_FREE } kind;
    const char *block;
    size_t offset;
    const struct tm_trailer *trailer; /* NULL if a write has reached that too */
};

static atomic_bool has_reported; /* relaxed: it only saves a second report of one fault */

static TM_COLD TM_NOINLINE void report(struct fault fault) {
    const struct tm_trailer *trailer = fault.trailer;
    const struct {
        const char *title;
        tm_stack_id id;
    } stacks[] = {
        {"allocated at", trailer ? trailer->allocated_at : 0},
        {"freed at", trailer ? trailer->freed_at : 0},
        {"freed again at", fault.kind == DOUBLE_FREE ? tm_stack_here(NULL, TM_FRAMES_SHOWN) : 0},
    };
    atomic_store_explicit(&has_reported, true, memory_order_relaxed);
    struct tm_out out;
    tm_reports_lock();
    tm_process_open_log(&out);
    tm_out_process(&out);
    if (fault.kind == DOUBLE_FREE)
        tm_out(&out, "double free of %p, a block of ", (const void *)fault.block);
    else
        tm_out(&out, "%s: byte %zu of the block of ",
               fault.kind == OVERFLOW ? "heap overflow" : "write after free", fault.offset);
    if (trailer)
        tm_out(&out, "%zu byte%s", trailer->size, tm_plural(trailer->size));
    else
        tm_out(&out, "at most %zu bytes", fault.offset);
    if (fault.kind != DOUBLE_FREE)
        tm_out(&out, " at %p was written", (const void *)fault.block);
    tm_out(&out, "\n");
    tm_out_flush(&out);
    for (size_t i = 0; i < sizeof stacks / sizeof *stacks; i++)
        tm_symbols_want(tm_stack_at(stacks[i].id));
    tm_symbols_resolve();
    for (size_t i = 0; i < sizeof stacks / sizeof *stacks; i++) {
        if (tm_stack_at(stacks[i].id)->depth)
            tm_out(&out, "tmmalloc:   %s\n", stacks[i].title);
        tm_symbols_write_stack(tm_stack_at(stacks[i].id), &out);
    }
    tm_symbols_write_advice(&out);
    tm_process_close_log(&out);
    tm_reports_unlock();
}

static TM_COLD _Noreturn void fail(struct fault fault) {
    report(fault);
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

/* What is wrong with a block, be it live or held back. */
static struct fault examine(const char *block, size_t usable) {
    const struct tm_trailer *trailer = tm_trailer_of(block, usable);
    size_t end = usable - sizeof *trailer;
    if (!trailer)
        return (struct fault){OVERFLOW, block, end, NULL};
    bool freed = trailer->freed_at != 0;
    if (!freed)
        end = tm_watching.check ? end_of_canary(usable, trailer->size) : trailer->size;
    size_t other = first_other(block, freed ? 0 : trailer->size, end, freed ? POISON : CANARY);
    return (struct fault){other == end ? NO_FAULT
                          : freed      ? WRITE_AFTER_FREE
                                       : OVERFLOW,
                          block, other, trailer};
}

struct tm_trailer tm_check_live(const char *block, size_t usable) {
    struct fault fault = examine(block, usable);
    if (fault.trailer && fault.trailer->freed_at)
        fault.kind = DOUBLE_FREE;
    if (fault.kind != NO_FAULT || !fault.trailer)
        fail(fault);
    return *fault.trailer;
}

/* Put block, which may be NULL, in a slot, and check and free what was there. */
static bool replace(size_t index, char *block) {
    char *old =
        atomic_exchange_explicit(&quarantine.slots[index % SLOTS], block, memory_order_acq_rel);
    if (!old)
        return false;
    size_t usable = tm_identify(old).usable;
    tm_annotate_show(old, usable);
    struct fault fault = examine(old, usable);
    if (fault.kind != NO_FAULT)
        fail((struct fault){WRITE_AFTER_FREE, old, fault.offset, fault.trailer});
    atomic_fetch_sub_explicit(&quarantine.bytes, usable, memory_order_relaxed);
    tm_release(old);
    return true;
}

void tm_check_hold(char *block, size_t usable, struct tm_trailer trailer) {
    /* A separate heap may be destroyed with all its blocks at any time. */
    size_t most = tm_option(quarantine);
    if (usable > most || tm_arena_heap(tm_arena_of(block))->account.separate) {
        tm_release(block);
        return;
    }
    tm_annotate_show(block, usable);
    memset(block, POISON, usable - sizeof trailer);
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

struct search {
    unsigned waited_ms;
    bool may_abort;
};

/* A block that another thread is changing looks smashed for a moment, or for good if that thread
 * vanished in a fork. So only what is seen while none is at work counts. */
static TM_COLD bool check_block(const struct tm_live *live, void *context) {
    for (struct search *search = context; live->type == TM_WATCHED; search->waited_ms++) {
        size_t ended = changes_ended;
        struct fault fault = examine(live->block, live->usable);
        if (fault.kind == NO_FAULT || tm_is_marked(live->block))
            break;
        if (changes_begun == ended) {
            (search->may_abort ? fail : report)(fault);
            return false;
        }
        if (search->waited_ms >= PATIENCE_MS)
            break;
        tm_os_sleep_ms(1);
    }
    return true;
}

void tm_check_all(bool may_abort) {
    TM_UNCHECKED;
    if (atomic_load_explicit(&has_reported, memory_order_relaxed))
        return;
    struct tm_vector guards = tm_guards_lift();
    if (may_abort) /* this is sure of what it finds, however busy the other threads are */
        tm_check_let_go();
    tm_separate_keep(true);
    struct tm_heap *heap = &tm_process_heap;
    for (struct tm_heap *separate = NULL; heap; heap = separate = tm_separate_next(separate)) {
        const void *where;
        const char *damage = NULL;
        if (tm_walk_live(heap, false, check_block, &(struct search){0, may_abort}) ==
                TM_WALK_DAMAGED &&
            (damage = tm_arenas_find_damage(heap, &where)))
            (may_abort ? tm_fatal : tm_warn)("the heap is damaged: %s, at %p", damage, where);
    }
    tm_separate_keep(false);
    tm_guards_restore(&guards);
}
