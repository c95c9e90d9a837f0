/* leaks.c: conservative marking. The roots are all written memory outside the heap, less the
 * unused parts of stacks. That takes in globals, thread-local data and other allocators' mappings.
 * A word that points at or into a block keeps it. The other threads stand still meanwhile. */
#include "inspect/leaks.h"

#include "heap/alloc.h"
#include "heap/hooks.h"
#include "heap/walk.h"
#include "inspect/session.h"
#include "inspect/symbols.h"
#include "inspect/watcher.h"
#include "lifetime/epoch.h"
#include "lifetime/separate.h"
#include "os/proc.h"
#include "pool/annotate.h"
#include "queue/queue.h"
#include "rc/graph.h"
#include "rc/report.h"

#include <errno.h>
#include <string.h>

enum { THREADS_MOST = 8192, ATTEMPTS = 200 };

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
    struct tm_vector blocks, tops, page;
    struct tm_frame exiting;
    struct block *unscanned;
    uintptr_t guard_end; /* of the last mapping that cannot be read */
    int error;
};

static struct tm_heap *heap_after(struct tm_heap *heap) {
    return tm_separate_next(heap->separate ? heap : NULL);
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
    return tm_map_owns((void *)page) || block_at(search, page) ||
           tm_stock_holds(tm_heap_stock(&tm_process_heap), (void *)page) ||
           lies_in(&search->blocks, page) || lies_in(&search->page, page);
}

static TM_COLD void scan_mapping(const struct tm_mapping *mapping, void *context) {
    struct search *search = context;
    uintptr_t start = mapping->start;
    /* Without a guard below it, a stack may share its mapping with data. */
    if (start == search->guard_end || strcmp(mapping->path, "[stack]") == 0) {
        size_t rank = tm_vector_rank(&search->tops, start);
        const uintptr_t *top = rank < search->tops.count ? tm_vector_at(&search->tops, rank) : NULL;
        start = top && *top < mapping->end ? *top : start;
    }
    if (!mapping->readable)
        search->guard_end = mapping->end;
    struct tm_page_reader reader = {is_no_root, scan, search, search->page.items,
                                    !mapping->writable};
    if (mapping->readable && !tm_proc_read_pages(start, mapping->end, &reader))
        search->error = errno;
}

static bool is_any_arena_busy(void) {
    for (struct tm_heap *heap = &tm_process_heap; heap; heap = heap_after(heap))
        for (unsigned i = 0; i < tm_heap_arena_count(heap); i++)
            if (tm_heap_arena(heap, i) &&
                atomic_load_explicit(&tm_heap_arena(heap, i)->lock, memory_order_relaxed))
                return true;
    return false;
}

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
        if (heap->confined)
            reach(tm_heap_stock(heap)->start, search);
    tm_epoch_each_retired(reach, search);
}

/* With the threads standing still. Returns NULL, or why the search failed. */
static const char *mark(struct search *search) {
    TM_UNCHECKED;
    for (struct tm_heap *heap = &tm_process_heap; heap; heap = heap_after(heap)) {
        tm_give_up_free_memory(heap, true); /* a huge block that is half gone would be a root */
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
    /* Through the kernel if a block spans a page, which the program may have protected. */
    for (struct block *block; (block = search->unscanned);) {
        search->unscanned = block->next;
        struct tm_page_reader reader = {NULL, scan, search, search->page.items, false};
        if (block->size < tm_os.page_size)
            scan((void *)block->start, block->size, search);
        else if (!tm_proc_read_pages(block->start, block->start + block->size, &reader))
            search->error = errno;
    }
    return search->error ? "the kernel refuses process_vm_readv()" : NULL;
}

static const char *suspend_and_mark(struct search *search) {
    uintptr_t *tops = tm_vector_add(&search->tops, THREADS_MOST);
    if (!tops || !tm_vector_add(&search->page, tm_os.page_size))
        return "out of memory";
    tops[0] = search->exiting.top;
    for (unsigned attempt = 0; attempt < ATTEMPTS; attempt++) {
        search->tops.count = 1 + tm_proc_suspend(tops + 1, THREADS_MOST - 1);
        bool busy = is_any_arena_busy();
        const char *failure = busy ? NULL : mark(search);
        tm_proc_resume();
        if (!busy)
            return failure;
    }
    return "another thread stays inside the allocator, or was there at a fork";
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

static void write_sites(struct tm_out *out, const struct tm_vector *sites) {
    const struct site *all = (const struct site *)sites->items;
    struct tm_symbols symbols = tm_symbols_none();
    for (size_t i = 0; i < sites->count; i++)
        if (all[i].stack != COUNTED)
            tm_symbols_add(&symbols, tm_stack_at(all[i].stack));
    tm_symbols_resolve(&symbols);
    for (size_t i = 0; i < sites->count; i++) {
        tm_out(out, "tmmalloc:   %zu byte%s in %zu block%s, %s\n", all[i].bytes,
               tm_plural(all[i].bytes), all[i].blocks, tm_plural(all[i].blocks),
               all[i].stack == COUNTED ? "of counted objects, without their headers"
               : all[i].stack          ? "allocated at"
                                       : "from before main() or without a known stack");
        if (all[i].stack != COUNTED)
            tm_symbols_write_stack(&symbols, tm_stack_at(all[i].stack), out);
    }
    tm_symbols_free(&symbols);
}

bool tm_leaks_report(struct tm_out *out, uintptr_t stack_top) {
    struct search search = {.blocks.item_size = sizeof(struct block),
                            .tops.item_size = sizeof(uintptr_t),
                            .page.item_size = 1,
                            .exiting.top = stack_top};
    /* The frames of exit() lie over those of main(), whose dead variables show through their gaps.
     */
    tm_find_caller_of_exit(&search.exiting);
    tm_rc_drain(SIZE_MAX);
    struct tm_vector sites = {.item_size = sizeof(struct site)};
    const char *failure = suspend_and_mark(&search);
    struct site sum = failure ? (struct site){0} : list_sites(&search.blocks, &sites);
    tm_out_process(out);
    if (failure)
        tm_out(out, "cannot search for leaks: %s\n", failure);
    else if (!sum.blocks)
        tm_out(out, "no leaks\n");
    else
        tm_out(out, "leaked %zu byte%s in %zu block%s\n", sum.bytes, tm_plural(sum.bytes),
               sum.blocks, tm_plural(sum.blocks));
    write_sites(out, &sites);
    tm_out_flush(out);
    tm_rc_report_leaks();
    /* The vectors stay: the process is ending, and a late thread may yet write to tops. */
    return failure || sum.blocks;
}

/* libc keeps the stack of a thread that has ended, and the pointers left on it would hide leaks. */
static TM_COLD void wipe_stack(void) {
    enum { WIPED_MOST = 32 << 10, MARGIN = 4096 };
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

void tm_leaks_start(void) { tm_hook_add(TM_EVENT_THREAD_EXIT, wipe_stack); }
