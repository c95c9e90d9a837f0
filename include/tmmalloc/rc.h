/* rc.h: counted objects, whose cascades neither recurse nor allocate.
 *
 * An object is a pointer from tm_rc_new() or its kin. Every function accepts NULL for an object,
 * and then does nothing and returns NULL, 0 or false. An object belongs to one thread at a time
 * until tm_rc_share().
 *
 * A step closes and frees one object and releases up to 8 of its references, or releases the next 8
 * references of a wider one. No cost given here includes the type's callbacks.
 *
 * Misuse prints one line that names the fault and the type, and raises SIGABRT. Define TM_RC_DEBUG
 * to have it looked for at every retain and release: see tm_rc_check(). */
#ifndef TMMALLOC_RC_H
#define TMMALLOC_RC_H

#include "base.h"
#include "queue.h"

#include <stdint.h>

TM_BEGIN_DECLS

/* Types ---------------------------------------------------------------------------------------- */

enum {
    TM_RC_REF_ITEMS = 1, /* each trailing item is a reference */
    TM_RC_WEAK = 2,      /* objects may have weak references */
    TM_RC_OWNED = 4      /* objects have one owner and any number of borrows; not with TM_RC_WEAK */
};

#if defined(__cplusplus) && __cplusplus >= 201402L
#define TM_RC_ZERO = {} /* spares C++ a warning for each member that an initializer leaves out */
#else
#define TM_RC_ZERO
#endif

/* Describes objects. Members that are not needed stay zero. A type must outlive its objects, and
 * must not change after its first use. A process can use 65,535 types.
 *
 * A reference is NULL or an object, and holds one count of it. The callbacks must return: they may
 * not throw, longjmp or end the thread. */
typedef struct tm_rc_type {
    const char *name TM_RC_ZERO;   /* for reports */
    size_t size TM_RC_ZERO;        /* in bytes, up to where the trailing items start */
    const size_t *refs TM_RC_ZERO; /* the offsets of the references */
    size_t ref_count TM_RC_ZERO;
    /* Runs once, before the object's references are released. It may allocate and release; what it
     * releases is closed after it returns. It may retain the object, but not past its return. */
    void (*close)(void *object) TM_RC_ZERO;
    const char *const *ref_names TM_RC_ZERO; /* ref_count names, for reports */
    size_t item_size TM_RC_ZERO;             /* of each trailing item: see tm_rc_new_array() */
    size_t alignment TM_RC_ZERO;             /* a power of two up to 4096; 0 means 8 */
    size_t flags TM_RC_ZERO;
    /* For unions and containers: store one more reference in *ref, move *cursor on and return true,
     * or return false at the end. *cursor starts at 0. It changes nothing else, and does not look
     * into references that it has given already. */
    bool (*next_ref)(void *object, size_t *cursor, void **ref) TM_RC_ZERO;
    /* Runs last, after the references are released, to free the storage that next_ref reads. */
    void (*dispose)(void *object) TM_RC_ZERO;
    void *reserved[4] TM_RC_ZERO; /* must be zero */
    void *internal TM_RC_ZERO;
} tm_rc_type;

#undef TM_RC_ZERO

/* Making objects ------------------------------------------------------------------------------- */

/* Make a zeroed object with a count of 1.
 *
 * Errors: NULL with errno set to ENOMEM. A malformed type stops the program.
 * Cost:   bounded, plus the zeroing. A type's first use checks its offsets. Under a budget, it also
 *         does a step of the backlog for each 8 bytes, and all of it if memory has run out. */
TM_API TM_MUST_USE void *tm_rc_new(tm_rc_type *type);

/* As tm_rc_new(), with length trailing items. The type has an item_size. */
TM_API TM_MUST_USE void *tm_rc_new_array(tm_rc_type *type, size_t length);

/* As tm_rc_new(), for an array of length references, and for length bytes. */
TM_API TM_MUST_USE void **tm_rc_new_refs(size_t length);
TM_API TM_MUST_USE void *tm_rc_new_bytes(size_t length);

/* An object's number of trailing items, and its type. O(1). */
TM_API size_t tm_rc_length(const void *object);
TM_API const tm_rc_type *tm_rc_type_of(const void *object);

/* Counting ------------------------------------------------------------------------------------- */

/* tm_rc_retain() and tm_rc_release() as functions, for languages that cannot use inline C. */
TM_API void *tm_rc_retain_call(void *object);
TM_API void tm_rc_release_call(void *object);

/* Stop the program unless object is a counted object that is not dead. From the first call on,
 * cascades check each reference in this way too, and the last 65,536 freed objects of up to 4 KiB
 * are kept from reuse, so that a stale pointer to one is still recognised. O(1). */
TM_API void tm_rc_check(const void *object);

/* The inline functions rely on this alone: 8 bytes before an object is an int32_t which, while it
 * is positive, is the object's count and needs no atomic instruction. Their relaxed accesses order
 * nothing: one thread has such an object, and a statistic may look on. */
static inline int32_t *tm_rc_count_word(void *object) {
#ifdef TM_RC_DEBUG
    tm_rc_check(object);
#endif
    return (int32_t *)((uintptr_t)object - 8);
}

/* Add a reference, and return object. A count that would overflow makes the object immortal.
 *
 * Errors: a dead or an owned object stops the program.
 * Cost:   O(1). A shared object takes a call and an atomic addition. */
static inline void *tm_rc_retain(void *object) {
    if (object) {
        int32_t *word = tm_rc_count_word(object);
        int32_t count = __atomic_load_n(word, __ATOMIC_RELAXED);
        if (__builtin_expect(count <= 0 || count == INT32_MAX, 0))
            return tm_rc_retain_call(object);
        __atomic_store_n(word, count + 1, __ATOMIC_RELAXED);
    }
    return object;
}

/* Give up a reference. The last one closes and frees the object, and all that only it kept alive,
 * parents before children. Needs no memory, and a fixed amount of stack.
 *
 * Errors: a dead object stops the program.
 * Cost:   O(1), plus the whole cascade, or at most the thread's budget of steps. */
static inline void tm_rc_release(void *object) {
    if (object) {
        int32_t *word = tm_rc_count_word(object);
        int32_t count = __atomic_load_n(word, __ATOMIC_RELAXED);
        if (count > 1)
            __atomic_store_n(word, count - 1, __ATOMIC_RELAXED);
        else
            tm_rc_release_call(object);
    }
}

/* `TM_RC_SCOPED struct node *n = ...;` releases whatever n holds when it goes out of scope. */
#define TM_RC_SCOPED __attribute__((cleanup(tm_rc_release_variable), unused))

static inline void tm_rc_release_variable(const void *variable) {
    void *object;
    __builtin_memcpy(&object, variable, sizeof object);
    tm_rc_release(object);
}

/* An object's count: SIZE_MAX if it is immortal, and 0 during its close. O(1). */
TM_API size_t tm_rc_count(const void *object);

/* Whether the caller's reference is the only way to the object: no other, no weak one and no
 * borrow. The object may then be changed in place. O(1). */
TM_API bool tm_rc_is_unique(const void *object);

/* tm_rc_release(object) and then tm_rc_new(type), with their errors and costs. It cannot fail, and
 * returns the same memory, if object is unique and both types have the same size up to 248, at most
 * 8 references, and no items, flags, alignment above 8, next_ref or dispose. */
TM_API TM_MUST_USE void *tm_rc_reuse(void *object, tm_rc_type *type);

/* Keep an object for good: its count is never written again. Returns object. O(1). */
TM_API void *tm_rc_make_immortal(void *object);

/* Make the counts of object and of all that it reaches atomic, so that any thread may retain and
 * release them. Share an object before storing it into one that is shared. Returns 0.
 *
 * Errors: -1 with errno set to ENOMEM, and nothing has changed.
 * Cost:   linear in the objects that were not shared yet. Beyond 32 of them, it allocates. */
TM_API int tm_rc_share(void *object);

/* Releasing later ------------------------------------------------------------------------------ */

/* Let no release by this thread do more than steps steps. The rest goes to the thread's backlog,
 * which later releases and allocations of counted objects pay off. 0, the default, is no limit.
 * Returns the budget before. O(1). */
TM_API size_t tm_rc_set_budget(size_t steps);

/* As tm_rc_release(), but an object that dies goes to this thread's backlog, not closed yet. The
 * backlog is finished at the latest when the thread ends or calls exit(). O(1). */
TM_API void tm_rc_release_later(void *object);

/* Do at most steps steps of this thread's backlog. True while work remains. Inside a close it does
 * nothing and returns false. */
TM_API bool tm_rc_drain(size_t steps);

/* The same, until CLOCK_MONOTONIC reaches deadline_ns. It reads the clock every 64 steps. */
TM_API bool tm_rc_drain_until(uint64_t deadline_ns);

/* How many dead objects are in this thread's backlog, without those they still hold. O(1). */
TM_API size_t tm_rc_backlog(void);

/* As tm_rc_release(), but an object that dies goes to queue, for the thread that drains it.
 *
 * Contract: whatever the object reaches is shared, or can be reached through it alone.
 * Errors:   a NULL queue or a dead object stops the program.
 * Cost:     O(1). It does not wait, allocate or enter the kernel. */
TM_API void tm_rc_release_to(tm_queue *queue, void *object);

/* Weak references and borrows ------------------------------------------------------------------ */

typedef struct tm_rc_weak tm_rc_weak;

/* Make a weak reference to an object whose type has TM_RC_WEAK; another type stops the program. The
 * object dies as usual, but its own bytes stay until its last weak reference is released. O(1). */
TM_API TM_MUST_USE tm_rc_weak *tm_rc_weak_new(void *object);

/* Copy a weak reference, and give one up. Any thread may. O(1). */
TM_API tm_rc_weak *tm_rc_weak_retain(tm_rc_weak *weak);
TM_API void tm_rc_weak_release(tm_rc_weak *weak);

/* A new reference to the object, or NULL once its count has reached zero. For a shared object this
 * is safe against a last release in another thread.
 *
 * Cost: O(1) and lock-free. It tries again only if another thread has just changed the count. */
TM_API TM_MUST_USE void *tm_rc_weak_upgrade(tm_rc_weak *weak);

/* Begin and end a borrow of an object whose type has TM_RC_OWNED. Its owner drops it with any kind
 * of release. A borrow that is left when that cascade ends stops the program, so a child may borrow
 * its parent and end the borrow in its close. tm_rc_borrow() returns object.
 *
 * Errors: another type, or an end without a borrow, stops the program.
 * Cost:   O(1). */
TM_API void *tm_rc_borrow(void *object);
TM_API void tm_rc_end_borrow(void *object);

/* Cycles --------------------------------------------------------------------------------------- */

/* Finish this thread's backlog, and then free the objects that only cycles keep alive. All their
 * closes run, in no promised order, before any of them is freed. Returns how many they were.
 *
 * Contract: until it returns, no other thread makes, changes, retains or releases any counted
 *           object, shared or not, or drains a queue that holds one. Other threads may use malloc.
 * Errors:   0 with errno set to ENOMEM, or inside a close to EBUSY. Nothing is collected then.
 * Cost:     bulk work, linear in the heap, with up to 32 bytes for each counted object. */
TM_API size_t tm_rc_collect_cycles(void);

TM_END_DECLS

#endif
