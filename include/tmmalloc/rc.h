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
    TM_RC_OWNED = 4,     /* objects have one owner and any number of borrows; not with TM_RC_WEAK */
    TM_RC_TAGGED = 8,    /* a reference that is not a multiple of 8 is a value, and is skipped */
    /* Cycle collection leaves the objects out, and takes their references for ones from outside. */
    TM_RC_ACYCLIC = 16,
    /* The close is a destructor, as in C++. It releases the references itself, which are listed
     * only for sharing and collection. It runs within tm_rc_release(), also inside another close or
     * over the budget, so that members end in order. The exception is an object released from
     * within a close of its own type, once the budget or 16 KiB of stack is used up: that one is
     * closed after the others have returned. Not with TM_RC_OWNED. */
    TM_RC_DESTRUCTOR = 32,
    /* next_ref is safe with any cursor that it has given out, however the object has changed since.
     * Without this, a slice of cycle collection cannot end in the middle of the container. */
    TM_RC_RESUMABLE = 128
};

enum { TM_RC_TAG_MASK = 7 }; /* the bits that make a word a value */

#if defined(__cplusplus) && __cplusplus >= 201402L
#define TM_RC_ZERO = {} /* spares C++ a warning for each member that an initializer leaves out */
#else
#define TM_RC_ZERO
#endif

/* Describes objects. Members that are not needed stay zero. A type must not change after its first
 * use, which copies it and all that it points to. So it may be freed or unloaded once no more
 * objects are made with it, but the code of its callbacks must stay until the last object is
 * closed. A process can use 65,535 types at a time: see tm_rc_retire_type().
 *
 * A reference is NULL or an object, and holds one count of it. The callbacks must return: they may
 * not throw, longjmp or end the thread. What close and dispose allocate follows no tm_heap_route()
 * of the thread that happens to run them. */
typedef struct tm_rc_type {
    const char *name TM_RC_ZERO;   /* for reports */
    size_t size TM_RC_ZERO;        /* in bytes, up to where the trailing items start */
    const size_t *refs TM_RC_ZERO; /* the offsets of the references */
    size_t ref_count TM_RC_ZERO;
    /* Runs once, before the object's references are released. It may allocate and release; what it
     * releases is closed after it returns. It may keep what the object refers to, and retain
     * the object itself, but not past its return. */
    void (*close)(void *object) TM_RC_ZERO;
    const char *const *ref_names TM_RC_ZERO; /* ref_count names, for reports */
    size_t item_size TM_RC_ZERO;             /* of each trailing item: see tm_rc_new_array() */
    size_t alignment TM_RC_ZERO;             /* a power of two up to 4096; 0 means 8 */
    size_t flags TM_RC_ZERO;
    /* For unions and containers: store one more reference in *ref, move *cursor on and return true,
     * or return false at the end. cursor[0] and cursor[1] are its own, and start at 0. It changes
     * nothing else, and does not look into references that it has given already. */
    bool (*next_ref)(void *object, size_t *cursor, void **ref) TM_RC_ZERO;
    /* Runs last, after the references are released, to free the storage that next_ref reads. */
    void (*dispose)(void *object) TM_RC_ZERO;
    void *reserved[4] TM_RC_ZERO; /* must be zero */
    void *internal TM_RC_ZERO;
} tm_rc_type;

#undef TM_RC_ZERO

/* Say that no more objects will be made with type, before it is freed or unloaded. Its objects live
 * on, and its place among the 65,535 is free again once they and their weak references are gone. A
 * later type at the same address retires it too. Using it again makes it a new type. NULL, and a
 * type that was never used, are accepted. O(1). */
TM_API void tm_rc_retire_type(tm_rc_type *type);

/* Making objects ------------------------------------------------------------------------------- */

/* Make a zeroed object with a count of 1.
 *
 * Errors: NULL with errno set to ENOMEM. A malformed type stops the program.
 * Cost:   bounded, plus the zeroing. A type's first use checks and copies it, and after 65,535
 *         of those, may walk the heap for the places of retired types. Under a budget, it also
 *         does a step of the backlog for each 8 bytes, up to 1,024 steps or the budget. Larger
 *         objects and those with a next_ref do more while the backlog outgrows them, and any
 *         does all of it if memory has run out. */
TM_API TM_NO_PLT TM_MUST_USE void *tm_rc_new(tm_rc_type *type);

/* As tm_rc_new(), with length trailing items. The type has an item_size. */
TM_API TM_MUST_USE void *tm_rc_new_array(tm_rc_type *type, size_t length);

/* As tm_rc_new(), for an array of length references, and for length bytes. */
TM_API TM_MUST_USE void **tm_rc_new_refs(size_t length);
TM_API TM_MUST_USE void *tm_rc_new_bytes(size_t length);

/* An object's number of trailing items, and its type. O(1). */
TM_API size_t tm_rc_length(const void *object);
TM_API const tm_rc_type *tm_rc_type_of(const void *object);

/* The object that part points into, such as at a member or a base class. The caller holds it.
 *
 * Errors: a pointer into no counted object stops the program.
 * Cost:   O(1), plus a load for each 256 bytes from the object's start. */
TM_API void *tm_rc_object_of(const void *part);

/* Counting ------------------------------------------------------------------------------------- */

/* tm_rc_retain() and tm_rc_release() as functions, for languages that cannot use inline C. */
TM_API TM_NO_PLT void *tm_rc_retain_call(void *object);
TM_API TM_NO_PLT void tm_rc_release_call(void *object);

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

/* Whether a word of a runtime is an object, rather than 0 or a value such as a small integer. And
 * tm_rc_retain() and tm_rc_release() for such a word, which leave a value alone. */
static inline bool tm_rc_is_object(uintptr_t word) { return word && !(word & TM_RC_TAG_MASK); }
static inline uintptr_t tm_rc_retain_tagged(uintptr_t word) {
    if (!(word & TM_RC_TAG_MASK))
        tm_rc_retain((void *)word);
    return word;
}
static inline void tm_rc_release_tagged(uintptr_t word) {
    if (!(word & TM_RC_TAG_MASK))
        tm_rc_release((void *)word);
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
 * 8 references, and no items, TM_RC_WEAK, TM_RC_OWNED, alignment above 8, next_ref or dispose. */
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
 * Returns the budget before. O(1).
 *
 * Dead objects hold their references until their step comes. So finish the backlog before an
 * unshared object goes to another thread in any way but tm_rc_release_to(). */
TM_API size_t tm_rc_set_budget(size_t steps);

/* As tm_rc_release(), but an object that dies goes to this thread's backlog, not closed yet. The
 * backlog is finished at the latest when the thread ends or calls exit(). In a queue's cascade,
 * on its worker and in tm_queue_destroy(), this is tm_rc_release(). O(1). */
TM_API void tm_rc_release_later(void *object);

/* Do at most steps steps of this thread's backlog. True while work remains. Inside a close it does
 * nothing and returns false. While a queue is at work on what this backlog may also lead to, it
 * does nothing and returns true, or with SIZE_MAX steps, waits. */
TM_API bool tm_rc_drain(size_t steps);

/* The same, until CLOCK_MONOTONIC reaches deadline_ns. It reads the clock every 64 steps. */
TM_API bool tm_rc_drain_until(uint64_t deadline_ns);

/* How many dead objects are in this thread's backlog, without those they still hold. O(1). */
TM_API size_t tm_rc_backlog(void);

/* As tm_rc_release(), but an object that dies goes to queue, for the thread that drains it.
 *
 * Contract: whatever the object reaches is shared, or can be reached through it alone. Objects
 *           that this thread has released do not count: their cascade and the queue's take turns.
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

/* Do a slice of a pass that frees what only cycles keep alive, and begin a pass if there is none.
 * True while the pass is under way; 0 steps only ask that. A pass begins by finishing this thread's
 * backlog. Between slices the program is free to do anything. Garbage that exists when a pass
 * begins is gone by the end of the next one, unless a queue or an object with TM_RC_ACYCLIC still
 * holds it.
 *
 * Objects that all lead to each other are a group. Their closes run, in no promised order, before
 * any of them is freed, and weak references to them are dead by then. A close that keeps a member
 * of its group stops the program. What else the group refers to is released as in a cascade.
 *
 * Contract: during a slice, no other thread makes, changes, retains or releases any counted
 *           object or weak reference, shared or not. They may use malloc. The cascades of queues
 *           keep off by themselves, but the destructors of nodes are the program's.
 * Errors:   false with errno set to EBUSY inside a close. It needs no memory, but with none to be
 *           had, all large groups and all but the leaves below them are one group.
 * Cost:     a step looks at one object and up to 8 references, or is a step of a cascade. A slice
 *           can overrun by a search among 64 objects, by one container without TM_RC_RESUMABLE,
 *           or to confirm one larger group with what hangs from it, in proportion to those. A
 *           pass takes 3 steps and at most 2 bytes for each live object, and 56 bytes for each
 *           in such a group. */
TM_API bool tm_rc_collect_step(size_t steps);

/* The same, until CLOCK_MONOTONIC reaches deadline_ns. It reads the clock after every 48 steps. */
TM_API bool tm_rc_collect_until(uint64_t deadline_ns);

/* A whole pass, in place of any that is under way. All closes run before any object is freed.
 * Returns how many objects only cycles kept alive, without those that have TM_RC_ACYCLIC.
 *
 * Contract: as for a slice.
 * Errors:   0 with errno set to EBUSY inside a close.
 * Cost:     bulk work, linear in the counted objects. Waits for a queue to end a few steps. */
TM_API size_t tm_rc_collect_cycles(void);

TM_END_DECLS

#endif
