/* object_pool.h: objects of one size, packed without headers.
 *
 * One thread uses a pool at a time. Its objects go back to it alone, and never to tm_free(). */
#ifndef TMMALLOC_OBJECT_POOL_H
#define TMMALLOC_OBJECT_POOL_H

#include "heap.h"

#include <string.h>

TM_BEGIN_DECLS

typedef struct tm_object_pool tm_object_pool;

/* Make a pool in heap (NULL for the process heap). Each object takes size bytes, or a pointer's if
 * that is more, rounded up to alignment, which is any power of two.
 *
 * Contract: with a capacity of 0 the pool grows as needed. Otherwise that many objects are set
 *           aside and touched now, and the pool never reaches the heap again.
 * Errors:   NULL with errno set to EINVAL for another alignment, or to ENOMEM.
 * Cost:     two allocations at most, plus the touching. */
TM_API TM_MUST_USE tm_object_pool *tm_object_pool_create(tm_heap *heap, size_t size,
                                                         size_t alignment, size_t capacity);

/* Free pool with all its objects. Only this gives memory back to the heap. NULL is accepted.
 *
 * Errors: none.
 * Cost:   one tm_free() for each chunk. */
TM_API void tm_object_pool_destroy(tm_object_pool *pool);

/* Take an object. Its bytes are unspecified.
 *
 * Errors: NULL with errno set to ENOMEM, also when the capacity is used up. The pool stays usable.
 * Cost:   a few inline instructions for an object that was freed, and one allocation at most. */
static inline void *tm_object_pool_alloc(tm_object_pool *pool);

/* Give back an object of this pool. NULL is accepted.
 *
 * Errors: a double free stops the program if it is of the object freed last, and always in a build
 *         for AddressSanitizer or Valgrind.
 * Cost:   a few inline instructions. */
static inline void tm_object_pool_free(tm_object_pool *pool, void *object);

/* What follows is for the inline functions only. ------------------------------------------------
 */

enum { TM_OBJECT_POOL_LANES = 8 };

/* The start of every pool: a stack of free objects, dealt over several lists in turn. With one
 * list, each cache miss would wait for the one before. */
struct tm_object_pool_list {
    /* A free object, which starts with the address of the next; or NULL. */
    void *lanes[TM_OBJECT_POOL_LANES];
    size_t top;   /* the lane of the object freed last */
    bool checked; /* every call goes to the library */
};

TM_API void *tm_object_pool_alloc_slowly(tm_object_pool *pool);
TM_API void tm_object_pool_free_slowly(tm_object_pool *pool, void *object);

static inline void *tm_object_pool_alloc(tm_object_pool *pool) {
    struct tm_object_pool_list *list = (struct tm_object_pool_list *)(void *)pool;
    size_t top = list->top;
    void *object = list->lanes[top];
    if (!object)
        return tm_object_pool_alloc_slowly(pool);
    memcpy(&list->lanes[top], object, sizeof object);
    list->top = (top - 1) % TM_OBJECT_POOL_LANES;
    return object;
}

static inline void tm_object_pool_free(tm_object_pool *pool, void *object) {
    struct tm_object_pool_list *list = (struct tm_object_pool_list *)(void *)pool;
    size_t top = list->top;
    if (!object || object == list->lanes[top] || list->checked) {
        tm_object_pool_free_slowly(pool, object);
        return;
    }
    top = (top + 1) % TM_OBJECT_POOL_LANES;
    memcpy(object, &list->lanes[top], sizeof object);
    list->lanes[top] = object;
    list->top = top;
}

TM_END_DECLS

#endif
