/* epoch.h: freeing what the readers of a lock-free structure may still be looking at.
 *
 * A reader brackets its accesses with tm_epoch_enter() and tm_epoch_leave(). A writer unlinks a
 * block and retires it. The block is freed once every reader that was inside then has left. There
 * is one epoch for the process, and threads need no registration. Not for signal handlers. */
#ifndef TMMALLOC_EPOCH_H
#define TMMALLOC_EPOCH_H

#include "queue.h"

#include <stdint.h>

TM_BEGIN_DECLS

/* Begin and end a read section. Sections nest, and end with their thread at the latest.
 *
 * Errors: a leave without an enter stops the program. Entering cannot fail.
 * Cost:   wait-free: a few inline instructions. A thread's first section may allocate and enter the
 *         kernel. Without membarrier(2), each costs a call and a memory fence. */
static inline void tm_epoch_enter(void);
static inline void tm_epoch_leave(void);

/* Have tm_free(block) called once no reader can hold block. Until then its bytes are left alone.
 *
 * Contract: block is out of reach of new readers. The caller may be in a read section. NULL is
 *           accepted. Once 256 entries or 1 MiB are waiting, this pays for them as
 *           tm_epoch_collect(64) does, and so may run other entries' destructors.
 * Errors:   false with errno set to ENOMEM; block is then still the caller's. A pointer that
 *           tm_free() would refuse stops the program.
 * Cost:     one small allocation, plus those steps. */
TM_API TM_MUST_USE bool tm_epoch_retire(void *block);

/* The same for one reference to a counted object, which is shared (see tm_rc_share()). A reader may
 * retain an object that it finds in its section. The cascade is done in steps too, and an
 * array pays two more of those for each of its references. */
TM_API TM_MUST_USE bool tm_epoch_retire_counted(void *object);

/* Have destroy(node) called once no reader can hold the block around node. It may run in any thread
 * that retires or collects, outside its tm_heap_route(), and may itself retire. A NULL node is
 * accepted.
 *
 * Contract: as for tm_queue_push(). This pays for nothing: some thread calls tm_epoch_collect().
 * Errors:   a NULL destroy stops the program.
 * Cost:     O(1), wait-free. It does not allocate, run a destructor or enter the kernel. */
TM_API void tm_epoch_defer(tm_queue_node *node, void (*destroy)(tm_queue_node *));

/* Do at most steps steps of freeing what any thread has retired. An entry takes two, and each round
 * of entries one for each thread. True while entries remain, also if a reader holds them back or
 * another thread is at work on them: it waits for neither.
 *
 * Errors: none.
 * Cost:   linear in steps, plus the destructors, plus one membarrier(2) at most. The
 *         process's first call registers for that, which can take milliseconds. */
TM_API bool tm_epoch_collect(size_t steps);

/* Later releases may add fields at the end. */
typedef struct tm_epoch_stats {
    size_t epoch;           /* how many rounds of entries have begun to wait for readers */
    size_t backlog;         /* entries that are retired and not finished */
    size_t readers;         /* threads in a read section */
    size_t stalled_readers; /* those of them that the current round is waiting for */
    size_t stalled_ms;      /* for how long it has been; 0 without stalled readers */
} tm_epoch_stats;

/* Fill stats, whose size is given as sizeof *stats. The figures are close while threads run.
 *
 * Errors: none.
 * Cost:   linear in the number of threads. It stops none of them. */
TM_API void tm_epoch_get_stats(tm_epoch_stats *stats, size_t stats_size);

/* What follows is for the inline functions only. ------------------------------------------------
 */

/* From a word of 0 the calling thread may enter by storing the clock's value, which is odd. While
 * the word is odd it counts further sections in nested, and leaves the last by storing 0. Any other
 * case is for the library, which counts in nested too. */
extern TM_API __thread struct tm_epoch_reader {
    uintptr_t *word;
    size_t nested;
} tm_epoch_self __attribute__((tls_model("initial-exec")));

extern TM_API struct tm_epoch_time {
    uintptr_t now __attribute__((aligned(64))); /* has a cache line to itself */
} tm_epoch_clock;

TM_API void tm_epoch_enter_slowly(void);
TM_API void tm_epoch_leave_slowly(void);

/* The stores pair with the collector's load of the word, and the load with its store to the clock.
 * Its membarrier(2) makes the compiler's fence a full one. */
static inline void tm_epoch_enter(void) {
    uintptr_t *word = tm_epoch_self.word, began = __atomic_load_n(word, __ATOMIC_RELAXED);
    if (__builtin_expect(began == 0, 1))
        __atomic_store_n(word, __atomic_load_n(&tm_epoch_clock.now, __ATOMIC_ACQUIRE),
                         __ATOMIC_RELEASE);
    else if (__builtin_expect((began & 1) != 0, 1))
        tm_epoch_self.nested++;
    else
        tm_epoch_enter_slowly();
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
}

static inline void tm_epoch_leave(void) {
    uintptr_t *word = tm_epoch_self.word;
    if (__builtin_expect(tm_epoch_self.nested != 0, 0))
        tm_epoch_self.nested--;
    else if (__builtin_expect((__atomic_load_n(word, __ATOMIC_RELAXED) & 1) != 0, 1))
        __atomic_store_n(word, 0, __ATOMIC_RELEASE);
    else
        tm_epoch_leave_slowly();
}

TM_END_DECLS

#endif
