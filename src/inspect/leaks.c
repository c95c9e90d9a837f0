/* leaks.c: conservative marking. The roots are all written memory outside the heap, less the
 * unused parts of stacks. That takes in globals, thread-local data and other allocators' mappings.
 * A word that points at or into a block keeps it. The other threads stand still meanwhile. */
#include "inspect/leaks.h"

#include "heap/alloc.h"
#include "heap/arena/walk.h"
#include "heap/hooks.h"
#include "inspect/guards.h"
#include "inspect/process.h"
#include "inspect/suppressions.h"
#include "inspect/symbols.h"
#include "inspect/trailer.h"
#include "lifetime/epoch.h"
#include "lifetime/separate.h"
#include "os/proc.h"
#include "os/threads.h"
#include "pool/annotate.h"
#include "queue/queue.h"
#include "rc/graph.h"
#include "rc/report.h"

#include <errno.h>
#include <string.h>

enum { WIPED_MOST = 32 << 10 };
enum { THREADS_MOST = 8192, ATTEMPTS = 200, LOCK_PATIENCE_MS = 20 };

/* In place of a stack's id. */
#define COUNTED UINT32_MAX

struct block {
    uintptr_t start;
    size_t size;
    struct block *next; /* in the list of those reached but not yet scanned */
    tm_stack_id stack;
    enum { UNREACHED, REACHED, KEPT, IN_CYCLE } state; /* KEPT is a root, until it is REACHED */
};

struct site {
    uintptr_t key; /* the stack while blocks are merged, and then the order in the report */
    size_t bytes, blocks;
    tm_stack_id stack;
};

struct search {
    struct tm_vector blocks, tops, page, guards;
    struct tm_frame exiting;
    struct block *unscanned;
    uintptr_t guard_end; /* of the last mapping that cannot be read */
    int error;
    const struct tm_leak_caller *caller;
};

static struct tm_heap *heap_after(struct tm_heap *heap) {
    return tm_separate_next(heap->account.separate ? heap : NULL);
}

/* Pointers lead to the object, which lies at the block's very end if it is empty. An immortal
 * object is no leak, and a dead one waits in a list whose links a scan cannot read. */
static struct block counted_block(const struct tm_live *live) {
    const struct tm_rc_header *first = (const void *)live->block;
    const struct tm_rc_shape *shape = tm_rc_shape_at(TM_RC_GET(first->type));
    size_t lead = shape && shape->lead <= live->usable ? shape->lead : sizeof *first;
    uint32_t count = TM_RC_GET(tm_rc_header(live->block + lead)->count);
    return (struct block){.start = (uintptr_t)live->block + lead,
                          .size = live->usable - lead,
                          .stack = COUNTED,
                          .state =
                              tm_rc_is_alive(count) && !tm_rc_is_stuck(count) ? UNREACHED : KEPT};
}

static TM_COLD bool list_block(const struct tm_live *live, void *blocks) {
    const struct tm_trailer *trailer =
        live->type == TM_WATCHED ? tm_trailer_of(live->block, live->usable) : NULL;
    if (trailer && trailer->freed_at)
        return true;
    struct block *block = tm_vector_add(blocks, 1);
    if (block && live->type == TM_COUNTED)
        *block = counted_block(live);
    else if (block)
        *block = (struct block){.start = (uintptr_t)live->block,
                                .size = trailer ? trailer->size : live->usable,
                                .stack = trailer ? trailer->allocated_at : 0};
    return block != NULL;
}

static struct block *block_at(const struct search *search, uintptr_t address) {
    size_t rank = tm_vector_rank(&search->blocks, address);
    struct block *block = rank ? tm_vector_at(&search->blocks, rank - 1) : NULL;
    return block && address - block->start < tm_max(block->size, 1) ? block : NULL;
}

static void reach(void *pointer, void *context) {
    struct search *search = context;
    struct block *block = block_at(search, (uintptr_t)pointer);
    if (!block || block->state == REACHED || block->state == IN_CYCLE)
        return;
    block->state = REACHED;
    block->next = search->unscanned;
    search->unscanned = block;
}

/* The links of a queue are encoded by an XOR, so encoding one again decodes it. */
static void *as_link(void *word) {
    struct tm_handoff_link link;
    tm_handoff_chain(&link, word);
    return (void *)atomic_load_explicit(&link.next, memory_order_relaxed);
}

__attribute__((no_sanitize("thread"))) static void scan(const void *start, size_t bytes,
                                                        void *search) {
    void *const *words = start;
    bool queued = tm_queue_total_backlog() != 0;
    for (size_t i = 0; i < bytes / sizeof *words; i++) {
        if (words[i])
            reach(words[i], search);
        if (words[i] && queued)
            reach(as_link(words[i]), search);
    }
}

static bool lies_in(const struct tm_vector *vector, uintptr_t address) {
    return address - (uintptr_t)vector->items < vector->mapped;
}

static TM_COLD bool is_no_root(uintptr_t page, void *context) {
    const struct search *search = context;
    return tm_map_owns((void *)page) || tm_huge_starts_at((void *)page) || block_at(search, page) ||
           tm_stock_holds(tm_account_stock(&tm_process_heap.account), (void *)page) ||
           lies_in(&search->blocks, page) || lies_in(&search->page, page) ||
           lies_in(&search->guards, page) || lies_in(&search->caller->own_stack, page);
}

static void scan_range(struct search *search, uintptr_t start, uintptr_t end, bool only_written) {
    struct tm_page_reader reader = {is_no_root, scan, search, search->page.items, only_written};
    if (!tm_proc_read_pages(start, end, &reader))
        search->error = errno;
}

static void note_guard(uintptr_t page, void *guard_end) {
    *(uintptr_t *)guard_end = page + tm_os.page_size;
}

/* A stack is unused from its guard up to its top. One mapping may hold many stacks, and data too,
 * so where no guard is found, all counts as used. */
static TM_COLD void scan_mapping(const struct tm_mapping *mapping, void *context) {
    struct search *search = context;
    if (!mapping->readable) {
        search->guard_end = mapping->end;
        return;
    }
    uintptr_t start = mapping->start;
    uintptr_t unused =
        start == search->guard_end || strcmp(mapping->path, "[stack]") == 0 ? start : 0;
    for (size_t i = tm_vector_rank(&search->tops, start); i < search->tops.count; i++, unused = 0) {
        uintptr_t top = *(const uintptr_t *)tm_vector_at(&search->tops, i);
        if (top >= mapping->end)
            break;
        tm_proc_each_guard(start, top, note_guard, &unused);
        scan_range(search, start, unused ? unused : top, false);
        start = top;
    }
    scan_range(search, start, mapping->end, !mapping->writable);
}

/* Whether each arena is found unlocked, at one time or another. */
static bool do_arenas_come_free(unsigned patience_ms) {
    for (struct tm_heap *heap = &tm_process_heap; heap; heap = heap_after(heap))
        for (unsigned i = 0; i < tm_heap_arena_count(heap); i++)
            while (tm_heap_arena(heap, i) &&
                   atomic_load_explicit(&tm_heap_arena(heap, i)->lock, memory_order_relaxed)) {
                if (!patience_ms--)
                    return false;
                tm_os_sleep_ms(1);
            }
    return true;
}

bool tm_leaks_can_search(void) { return do_arenas_come_free(LOCK_PATIENCE_MS); }

/* Counts are exact, so what only a cycle keeps is lost even if a stale pointer leads to it. */
static bool condemn_cycles(struct search *search) {
    struct tm_rc_graph graph;
    bool made = tm_rc_graph_make(&graph);
    for (size_t node = 1; made && node <= graph.count; node++) {
        struct block *block = block_at(search, (uintptr_t)graph.nodes[node].object);
        if (block && graph.nodes[node].keeper == TM_RC_KEPT_BY_CYCLE)
            block->state = IN_CYCLE;
    }
    tm_rc_graph_free(&graph);
    return made;
}

static void reach_what_the_library_keeps(struct search *search) {
    for (size_t i = 0; i < search->blocks.count; i++) {
        const struct block *block = tm_vector_at(&search->blocks, i);
        if (block->state == KEPT)
            reach((void *)block->start, search);
    }
    for (struct tm_heap *heap = NULL; (heap = tm_separate_next(heap));)
        if (heap->account.confined)
            reach(tm_account_stock(&heap->account)->start, search);
    tm_epoch_each_retired(reach, search);
}

/* Blocks of this size or more are read through the kernel, which cannot fault. */
static void scan_reached(struct search *search, size_t risky_size) {
    for (struct block *block; (block = search->unscanned);) {
        search->unscanned = block->next;
        struct tm_page_reader reader = {NULL, scan, search, search->page.items, false};
        if (block->size < risky_size)
            scan((void *)block->start, block->size, search);
        else if (!tm_proc_read_pages(block->start, block->start + block->size, &reader))
            search->error = errno;
    }
}

/* With the threads standing still. Returns NULL, or why the search failed. */
static const char *mark(struct search *search) {
    TM_UNCHECKED;
    for (struct tm_heap *heap = &tm_process_heap; heap; heap = heap_after(heap)) {
        if (search->caller->at_exit) /* a huge block that is half gone would be a root */
            tm_give_up_free_memory(heap, true);
        enum tm_walk_end end = tm_walk_live(heap, false, list_block, &search->blocks);
        if (end != TM_WALK_DONE)
            return end == TM_WALK_STOPPED ? "out of memory" : "the heap is busy or damaged";
    }
    tm_vector_sort(&search->blocks);
    tm_vector_sort(&search->tops);
    if (!condemn_cycles(search))
        return "out of memory";
    reach_what_the_library_keeps(search);
    scan(search->exiting.registers, sizeof search->exiting.registers, search);
    if (!tm_proc_each_mapping(scan_mapping, search))
        return "/proc cannot be read";
    scan_reached(search, tm_os.page_size);
    return search->error ? "the kernel refuses process_vm_readv()" : NULL;
}

static const char *suspend_and_mark(struct search *search) {
    uintptr_t *tops = tm_vector_add(&search->tops, THREADS_MOST);
    if (!tops || !tm_vector_add(&search->page, tm_os.page_size))
        return "out of memory";
    tops[0] = search->exiting.top;
    for (unsigned attempt = 0; attempt < ATTEMPTS; attempt++) {
        search->tops.count = 1 + tm_threads_suspend(tops + 1, THREADS_MOST - 1);
        bool busy = !do_arenas_come_free(0);
        const char *failure = NULL;
        if (!busy) {
            search->guards = tm_guards_lift();
            failure = mark(search);
            tm_guards_restore(&search->guards);
        }
        tm_threads_resume();
        if (!busy)
            return failure;
    }
    return "a thread stays inside the allocator, or was there at a fork";
}

/* One site for each stack of the unreached blocks, largest first. Returns their sum. */
static struct site list_sites(const struct tm_vector *blocks, struct tm_vector *sites) {
    struct site sum = {0};
    for (size_t i = 0; i < blocks->count; i++) {
        const struct block *block = tm_vector_at(blocks, i);
        if (block->state == REACHED)
            continue;
        sum.blocks++;
        sum.bytes += block->size;
        struct site *site = tm_vector_add(sites, 1);
        if (site)
            *site = (struct site){block->stack, block->size, 1, block->stack};
    }
    tm_vector_sort(sites);
    struct site *all = (struct site *)sites->items;
    size_t kept = 0;
    for (size_t i = 0; i < sites->count; i++) {
        if (kept && all[kept - 1].stack == all[i].stack) {
            all[kept - 1].bytes += all[i].bytes;
            all[kept - 1].blocks++;
        } else {
            all[kept++] = all[i];
        }
        all[kept - 1].key = ~all[kept - 1].bytes;
    }
    sites->count = kept;
    tm_vector_sort(sites);
    return sum;
}

static void resolve_sites(const struct tm_vector *sites) {
    const struct site *all = (const struct site *)sites->items;
    for (size_t i = 0; i < sites->count; i++)
        if (all[i].stack != COUNTED)
            tm_symbols_want(tm_stack_at(all[i].stack));
    tm_symbols_resolve();
}

/* A leak that the user knows of keeps what it points to, as in LeakSanitizer. */
static void reach_suppressed(struct search *search, const struct tm_vector *sites) {
    struct tm_vector known = {.item_size = sizeof(uintptr_t)};
    uintptr_t *added;
    for (size_t i = 0; i < sites->count; i++) {
        tm_stack_id stack = ((const struct site *)sites->items)[i].stack;
        if (stack != COUNTED && tm_suppressions_match(TM_LEAK_RULE, tm_stack_at(stack)) &&
            (added = tm_vector_add(&known, 1)))
            *added = stack;
    }
    tm_vector_sort(&known);
    for (size_t i = 0; i < search->blocks.count; i++) {
        const struct block *block = tm_vector_at(&search->blocks, i);
        size_t rank = tm_vector_rank(&known, block->stack);
        if (rank && *(const uintptr_t *)tm_vector_at(&known, rank - 1) == block->stack)
            reach((void *)block->start, search);
    }
    scan_reached(search, 0); /* the threads run again */
    tm_vector_free(&known);
}

static void write_sum(struct tm_out *out, struct site sum) {
    tm_out(out, "%zu byte%s in %zu block%s", sum.bytes, tm_plural(sum.bytes), sum.blocks,
           tm_plural(sum.blocks));
}

/* Returns whether there is a leak. */
static bool write_leaks(struct tm_out *out, struct search *search) {
    struct tm_vector sites = {.item_size = sizeof(struct site)};
    struct site lost = list_sites(&search->blocks, &sites), sum = lost;
    resolve_sites(&sites);
    if (tm_option(suppressions)) {
        reach_suppressed(search, &sites);
        sites.count = 0;
        sum = list_sites(&search->blocks, &sites);
    }
    tm_out_process(out);
    tm_out(out, sum.blocks ? "leaked " : "no leaks");
    if (sum.blocks)
        write_sum(out, sum);
    tm_out(out, "\n");
    for (size_t i = 0; i < sites.count; i++) {
        const struct site *site = tm_vector_at(&sites, i);
        tm_out(out, "tmmalloc:   ");
        write_sum(out, *site);
        tm_out(out, ", %s\n",
               site->stack == COUNTED ? "of counted objects, without their headers"
               : site->stack          ? "allocated at"
                                      : "from before main() or without a known stack");
        if (site->stack != COUNTED)
            tm_symbols_write_stack(tm_stack_at(site->stack), out);
    }
    if (lost.blocks != sum.blocks) {
        tm_out(out, "tmmalloc:   suppressed: ");
        write_sum(out, (struct site){0, lost.bytes - sum.bytes, lost.blocks - sum.blocks, 0});
        tm_out(out, "\n");
    }
    tm_vector_free(&sites);
    return sum.blocks != 0;
}

bool tm_leaks_report(struct tm_out *out, const struct tm_leak_caller *caller) {
    struct search search = {.blocks.item_size = sizeof(struct block),
                            .tops.item_size = sizeof(uintptr_t),
                            .page.item_size = 1,
                            .exiting.top = caller->stack_top,
                            .caller = caller};
    if (caller->at_exit) {
        /* exit()'s frames lie over main()'s, whose dead variables show through their gaps. */
        tm_find_caller_of_exit(&search.exiting);
        tm_rc_drain(SIZE_MAX);
    }
    const char *failure = tm_current_watcher() ? suspend_and_mark(&search) : "out of memory";
    if (failure) {
        tm_out_process(out);
        tm_out(out, "cannot search for leaks: %s\n", failure);
    }
    bool leaked = failure || write_leaks(out, &search);
    tm_out_flush(out);
    if (caller->at_exit)
        tm_rc_report_leaks();
    tm_vector_free(&search.blocks);
    tm_vector_free(&search.tops);
    tm_vector_free(&search.page);
    return leaked;
}

/* libc keeps the stack of a thread that has ended, and the pointers left on it would hide leaks. */
static TM_COLD void wipe_stack(void) {
    enum { MARGIN = 4096 };
    pthread_attr_t attributes;
    void *lowest = NULL;
    size_t size = 0;
    if (tm_proc_is_main_thread() || pthread_getattr_np(pthread_self(), &attributes))
        return;
    pthread_attr_getstack(&attributes, &lowest, &size);
    pthread_attr_destroy(&attributes);
    size_t room = (uintptr_t)__builtin_frame_address(0) - (uintptr_t)lowest;
    if (room <= MARGIN || room > size)
        return;
    size = tm_min(room - MARGIN, WIPED_MOST);
    explicit_bzero(__builtin_alloca(size), size);
}

void tm_leaks_start(void) {
    tm_hook_add(TM_EVENT_THREAD_EXIT, wipe_stack);
    /* Loading the unwinder has left pointers to freed blocks here, and main()'s frame comes next.
     */
    if (tm_proc_is_main_thread())
        explicit_bzero(__builtin_alloca(WIPED_MOST), WIPED_MOST);
}
