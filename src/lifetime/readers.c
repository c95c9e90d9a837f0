/* readers.c: the read sections behind tmmalloc/epoch.h, and waiting them out.
 *
 * A reader's word is an attachment of its thread's cache, where any thread can find it. It holds 0
 * outside a section, and inside one the clock's value when that began.
 *
 * The collector has a barrier run in every thread, moves the clock on, and then reads the words.
 * A reader that it finds outside, or in the new epoch, makes its next access after that barrier,
 * and so cannot reach what was unlinked before it. Any other reader is waited for. */
#include "lifetime/readers.h"

#include "heap/hooks.h"
#include "heap/self.h"
#include "heap/start.h"
#include "os/barrier.h"
#include "os/text.h"

enum { TICK = 2 }; /* the clock stays odd */

/* Never written, and neither 0 nor odd. A thread that points here calls the library. */
static uintptr_t always_call = 2;

TM_THREAD_LOCAL struct tm_epoch_reader tm_epoch_self = {.word = &always_call};
struct tm_epoch_time tm_epoch_clock = {1};

static TM_THREAD_LOCAL struct {
    uintptr_t *word; /* NULL without a cache */
    bool inside;     /* a section that only tm_epoch_leave_slowly() can end */
    bool exited;
} self;

/* Readers without a word, who hold back every epoch. Release pairs with tm_grace_is_over(). */
static _Atomic size_t unlisted;

static tm_counter began_at;    /* low bits of the time at which the current epoch began */
static atomic_bool is_waiting; /* for earlier readers. Relaxed: a statistic */

static uintptr_t *word_in(struct tm_cache *cache) {
    return (uintptr_t *)&cache->attachments[TM_ATTACH_EPOCH];
}

/* Acquire and release: see the inline functions. */
static uintptr_t load(const uintptr_t *word) { return __atomic_load_n(word, __ATOMIC_ACQUIRE); }
static void store(uintptr_t *word, uintptr_t value) {
    __atomic_store_n(word, value, __ATOMIC_RELEASE);
}

static void enrol(void) {
    struct tm_cache *cache = self.exited ? NULL : tm_thread_cache();
    if (!cache) {
        tm_thread_expect_exit();
        return;
    }
    self.word = word_in(cache);
    store(self.word, 0); /* an earlier owner may have ended in a section, unheard */
    if (tm_os_has_barrier())
        tm_epoch_self.word = self.word;
}

void tm_epoch_enter_slowly(void) {
    if (self.inside) {
        tm_epoch_self.nested++;
        return;
    }
    if (!self.word)
        enrol();
    self.inside = tm_epoch_self.word == &always_call;
    if (self.word)
        store(self.word, load(&tm_epoch_clock.now));
    else
        atomic_fetch_add_explicit(&unlisted, 1, memory_order_release);
    __sync_synchronize(); /* pairs with the fence in tm_os_barrier() */
}

static void end_section(void) {
    self.inside = false;
    if (self.word)
        store(self.word, 0);
    else
        atomic_fetch_sub_explicit(&unlisted, 1, memory_order_release);
}

void tm_epoch_leave_slowly(void) {
    if (self.inside)
        end_section();
    else if (!self.exited) /* a late destructor may leave a section that the exit has ended */
        tm_fatal("tm_epoch_leave() without tm_epoch_enter()");
}

static bool is_earlier(uintptr_t word) { return word && word != load(&tm_epoch_clock.now); }

bool tm_grace_begin(struct tm_grace *grace) {
    static atomic_flag warned = ATOMIC_FLAG_INIT; /* relaxed: it guards no data */
    if (!tm_os_barrier()) {
        if (!atomic_flag_test_and_set_explicit(&warned, memory_order_relaxed))
            tm_warn("retired blocks cannot be freed: the kernel now refuses membarrier(2)");
        return false;
    }
    store(&tm_epoch_clock.now, load(&tm_epoch_clock.now) + TICK);
    tm_write(&began_at, (size_t)tm_os_now_ms());
    atomic_store_explicit(&is_waiting, true, memory_order_relaxed);
    grace->cache = tm_cache_next(NULL, &grace->arena_index);
    return true;
}

bool tm_grace_is_over(struct tm_grace *grace, size_t *steps) {
    for (; grace->cache; grace->cache = tm_cache_next(grace->cache, &grace->arena_index)) {
        TM_STEP();
        if (!*steps || is_earlier(load(word_in(grace->cache))))
            return false;
        --*steps;
    }
    if (atomic_load_explicit(&unlisted, memory_order_acquire))
        return false;
    atomic_store_explicit(&is_waiting, false, memory_order_relaxed);
    return true;
}

void tm_readers_count(tm_epoch_stats *stats) {
    stats->epoch = load(&tm_epoch_clock.now) / TICK;
    stats->readers = stats->stalled_readers = atomic_load_explicit(&unlisted, memory_order_relaxed);
    unsigned index = 0;
    for (struct tm_cache *cache = NULL; (cache = tm_cache_next(cache, &index));) {
        uintptr_t word = load(word_in(cache));
        stats->readers += word != 0;
        stats->stalled_readers += is_earlier(word);
    }
    if (!atomic_load_explicit(&is_waiting, memory_order_relaxed))
        stats->stalled_readers = 0;
    size_t since = tm_read(&began_at);
    stats->stalled_ms = stats->stalled_readers ? (size_t)tm_os_now_ms() - since : 0;
}

/* The cache passes to another thread, so any later section of this one is unlisted. */
static void on_thread_exit(void) {
    if (self.word || self.inside)
        end_section();
    self.word = NULL;
    self.exited = true;
    tm_epoch_self = (struct tm_epoch_reader){.word = &always_call};
}

static void forget_vanished_readers(void) {
    atomic_store_explicit(&unlisted, self.inside && !self.word, memory_order_relaxed);
    unsigned index = 0;
    for (struct tm_cache *cache = NULL; (cache = tm_cache_next(cache, &index));)
        if (word_in(cache) != self.word && load(word_in(cache)))
            store(word_in(cache), 0);
}

__attribute__((constructor(102))) static void on_load(void) {
    if (!tm_start_if_bound())
        return;
    tm_hook_add(TM_EVENT_THREAD_EXIT, on_thread_exit);
    tm_hook_add(TM_EVENT_FORK_CHILD, forget_vanished_readers);
}
