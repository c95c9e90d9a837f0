/* separate.c: making and destroying separate heaps. src/heap does the allocating.
 *
 * A heap's descriptor is never freed. It stays in the list of all, so that any thread can go over
 * the heaps without a lock, and waits among the spares for the next heap. */
#include "lifetime/separate.h"

#include "heap/alloc.h"
#include "heap/arena/arena.h"
#include "heap/chores.h"
#include "heap/self.h"
#include "os/text.h"
#include "queue/route.h"
#include "tmmalloc.h"
#include "tmmalloc/heap.h"

#include <errno.h>

enum { ARENAS = 64 }; /* as many threads can be inside one heap at the same moment */

struct descriptor {
    struct tm_heap heap; /* first, so that a cast leads from one to the other */
    struct tm_arena *_Atomic arenas[ARENAS];
    struct tm_stock stock;
    _Atomic bool live;       /* set with release, for tm_separate_next(); see also keeper */
    struct descriptor *next; /* written once, before the descriptor is listed */
    struct tm_handoff_link spare_link;
};

static struct descriptor *_Atomic all; /* only grows; release pairs with readers' acquire */
static struct tm_handoff spares;
/* A try-lock that holds its holder's generation, so that the child of a fork takes it over. The
 * acquire pairs with the last holder's release. */
static _Atomic unsigned taking_spare;
static void (*_Atomic on_destroy)(struct tm_heap *heap); /* relaxed: it is code, not data */

/* 0, or the generation of the thread that keeps the heaps. It sets this and then reads live, and a
 * destroyer clears live and then reads this. All four are sequentially consistent, so one of the
 * two threads sees the other. */
static _Atomic unsigned keeper;

static void *fail(int error) {
    errno = error;
    return NULL;
}

static struct descriptor *take_spare(void) {
    unsigned now = tm_current_generation();
    if (atomic_exchange_explicit(&taking_spare, now, memory_order_acquire) == now)
        return NULL;
    struct tm_handoff_link *link;
    size_t taken = tm_handoff_take(&spares, &link, 1);
    atomic_store_explicit(&taking_spare, 0, memory_order_release);
    return taken ? (struct descriptor *)((char *)link - offsetof(struct descriptor, spare_link))
                 : NULL;
}

static void give_spare(struct descriptor *spare) {
    tm_handoff_push(&spares, &spare->spare_link, &spare->spare_link, 1);
}

/* A listed descriptor of an empty heap that is not live yet, or NULL. */
static struct descriptor *obtain(struct tm_heap *parent) {
    tm_thread_cache();
    struct descriptor *made = take_spare();
    if (!made) {
        made = tm_alloc(&tm_process_heap, sizeof *made, TM_CACHE_LINE, TM_INTERNAL, true);
        if (!made)
            return NULL;
        made->next = atomic_load_explicit(&all, memory_order_relaxed);
        while (!atomic_compare_exchange_weak_explicit(&all, &made->next, made, memory_order_release,
                                                      memory_order_relaxed))
            continue;
    }
    for (unsigned i = 0; i < ARENAS; i++)
        atomic_store_explicit(&made->arenas[i], NULL, memory_order_relaxed);
    made->heap = (struct tm_heap){.account = {.parent = parent ? &parent->account : NULL,
                                              .separate = true,
                                              .confined = !parent,
                                              .stock = parent ? NULL : &made->stock,
                                              .limit = SIZE_MAX},
                                  .arenas = made->arenas,
                                  .arena_capacity = ARENAS};
    return made;
}

static tm_heap *publish(struct descriptor *made) {
    atomic_store_explicit(&made->live, true, memory_order_release);
    return &made->heap;
}

tm_heap *tm_heap_create(void) {
    struct descriptor *made = obtain(&tm_process_heap);
    return made ? publish(made) : fail(ENOMEM);
}

tm_heap *tm_heap_create_in(void *memory, size_t bytes) {
    if (!memory || bytes > UINTPTR_MAX - (uintptr_t)memory)
        return fail(EINVAL);
    struct descriptor *made = obtain(NULL);
    if (!made)
        return fail(ENOMEM);
    made->stock.units = 0;
    bool mapped = tm_stock_init(&made->stock, memory, bytes);
    /* The least that an arena's first segment takes. */
    bool enough = tm_stock_bytes(&made->stock) >= tm_max(2 * TM_GRANULE, tm_mapping_unit());
    if (mapped && enough)
        return publish(made);
    give_spare(made);
    return fail(enough ? ENOMEM : EINVAL);
}

void tm_heap_destroy(tm_heap *heap) {
    if (!heap)
        return;
    struct descriptor *dying = (struct descriptor *)heap;
    if (!atomic_exchange(&dying->live, false))
        tm_fatal("heap %p is destroyed twice", (void *)heap);
    while (atomic_load(&keeper) == tm_current_generation())
        tm_os_sleep_ms(1);
    if (tm_self.route == heap)
        tm_chores_route(NULL);
    tm_parked_route_forget(heap);
    void (*hook)(struct tm_heap * heap) = atomic_load_explicit(&on_destroy, memory_order_relaxed);
    if (hook)
        hook(heap);
    tm_heap_dismantle(heap);
    give_spare(dying);
}

void tm_heap_set_limit(tm_heap *heap, size_t bytes) {
    if (!heap)
        tm_fatal("tm_heap_set_limit() needs a separate heap: the process has the option limit");
    tm_write(&heap->account.limit, bytes);
}

void *tm_heap_alloc(tm_heap *heap, size_t size) {
    return tm_malloc_from(tm_heap_or_process(heap), size, TM_ALIGNMENT, false);
}

void *tm_heap_calloc(tm_heap *heap, size_t count, size_t size) {
    if (__builtin_mul_overflow(count, size, &size))
        return fail(ENOMEM);
    return tm_malloc_from(tm_heap_or_process(heap), size, TM_ALIGNMENT, true);
}

void *tm_heap_aligned_alloc(tm_heap *heap, size_t alignment, size_t size) {
    return tm_malloc_from(tm_heap_or_process(heap), size, alignment, false);
}

tm_heap *tm_heap_route(tm_heap *heap) {
    tm_thread_cache(); /* first: what libc allocates to enrol the thread must not land in heap */
    return tm_chores_route(heap);
}

size_t tm_heap_trim(tm_heap *heap) {
    if (!heap)
        return tm_trim();
    size_t before = tm_read(&heap->account.committed);
    tm_heap_purge(heap, false);
    return before - tm_min(before, tm_read(&heap->account.committed));
}

struct tm_heap *tm_separate_next(struct tm_heap *heap) {
    struct descriptor *next =
        heap ? ((struct descriptor *)heap)->next : atomic_load_explicit(&all, memory_order_acquire);
    while (next && !atomic_load(&next->live))
        next = next->next;
    return next ? &next->heap : NULL;
}

void tm_separate_keep(bool keep) { atomic_store(&keeper, keep ? tm_current_generation() : 0); }

void tm_separate_on_destroy(void (*hook)(struct tm_heap *heap)) {
    atomic_store_explicit(&on_destroy, hook, memory_order_relaxed);
}
