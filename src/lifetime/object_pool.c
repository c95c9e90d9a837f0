/* object_pool.c: carving objects out of chunks, one at a time as they are first needed.
 *
 *   a chunk:   | object | object | ... | struct chunk |
 *
 * Under a memory checker a free object is hidden whole, so its link lies outside it, and the inline
 * functions' list stays empty:
 *
 *   an object: | size bytes | red zone | link | red zone | */
#include "tmmalloc/object_pool.h"

#include "pool/annotate.h"
#include "pool/block.h"
#include "tmmalloc.h"

#include <errno.h>

#define CHUNK_FIRST TM_KIB
#define CHUNK_MOST (64 * TM_KIB)

/* At the end, where it costs no padding however strict the objects' alignment is. */
struct chunk {
    struct chunk *earlier;
    char *start;
};

struct tm_object_pool {
    struct tm_object_pool_list list;
    char *next, *end; /* the objects of the latest chunk that have never been taken */
    struct chunk *chunks;
    size_t size, alignment, stride;
    size_t growth; /* the bytes to aim at for the next chunk; 0 if the pool does not grow */
    void *hidden;  /* the free list under a memory checker */
    tm_heap *heap;
};

static void *fail(int error) {
    errno = error;
    return NULL;
}

static size_t link_offset(size_t size) { return tm_round_up(size, TM_ALIGNMENT) + TM_REDZONE; }

/* Under a memory checker: the next free object, or this one while it is in use. */
static void **link_of(const tm_object_pool *pool, void *object) {
    return (void **)((char *)object + link_offset(pool->size));
}

static bool add_chunk(tm_object_pool *pool, size_t objects) {
    TM_STEP();
    size_t bytes;
    if (__builtin_mul_overflow(objects, pool->stride, &bytes) || bytes > PTRDIFF_MAX)
        return fail(ENOMEM);
    size_t offset = tm_round_up(bytes, _Alignof(struct chunk));
    char *start = tm_heap_aligned_alloc(pool->heap, pool->alignment, offset + sizeof(struct chunk));
    if (!start)
        return false;
    if (!pool->growth)
        memset(start, 0, bytes);
    tm_annotate_hide(start, bytes);
    struct chunk *chunk = (struct chunk *)(start + offset);
    *chunk = (struct chunk){pool->chunks, start};
    pool->chunks = chunk;
    pool->next = start;
    pool->end = start + bytes;
    return true;
}

static bool grow(tm_object_pool *pool) {
    if (!pool->growth)
        return fail(ENOMEM);
    size_t objects = tm_max((pool->growth - sizeof(struct chunk)) / pool->stride, 1);
    if (add_chunk(pool, objects)) {
        pool->growth = tm_min(2 * pool->growth, CHUNK_MOST);
        return true;
    }
    pool->growth = CHUNK_FIRST; /* near a cap: start small again */
    return objects > 1 && add_chunk(pool, 1);
}

tm_object_pool *tm_object_pool_create(tm_heap *heap, size_t size, size_t alignment,
                                      size_t capacity) {
    if (!tm_is_power_of_two(alignment))
        return fail(EINVAL);
    if (size > PTRDIFF_MAX / 2 || alignment > PTRDIFF_MAX / 2)
        return fail(ENOMEM);
    tm_object_pool *pool = tm_heap_alloc(heap, sizeof *pool);
    if (!pool)
        return NULL;
    size_t least =
        TM_ANNOTATED ? link_offset(size) + TM_ALIGNMENT + TM_REDZONE : tm_max(size, sizeof(void *));
    *pool = (tm_object_pool){.list.checked = TM_ANNOTATED,
                             .size = size,
                             .alignment = alignment,
                             .stride = tm_round_up(least, alignment),
                             .growth = capacity ? 0 : CHUNK_FIRST,
                             .heap = heap};
    if (!capacity || add_chunk(pool, capacity))
        return pool;
    tm_free(pool);
    return NULL;
}

void *tm_object_pool_alloc_slowly(tm_object_pool *pool) {
    void *object = TM_ANNOTATED ? pool->hidden : NULL;
    if (object) {
        pool->hidden = *link_of(pool, object);
    } else {
        if (pool->next == pool->end && !grow(pool))
            return NULL;
        object = pool->next;
        pool->next += pool->stride;
    }
    if (TM_ANNOTATED) {
        tm_annotate_fresh(object, pool->size);
        tm_annotate_show(link_of(pool, object), sizeof(void *));
        *link_of(pool, object) = object;
    }
    return object;
}

void tm_object_pool_free_slowly(tm_object_pool *pool, void *object) {
    if (!object)
        return;
    if (!TM_ANNOTATED || *link_of(pool, object) != object)
        tm_pool_fault(TM_DOUBLE_FREE, object);
    tm_annotate_hide(object, pool->size);
    *link_of(pool, object) = pool->hidden;
    pool->hidden = object;
}

void tm_object_pool_destroy(tm_object_pool *pool) {
    if (!pool)
        return;
    for (struct chunk *chunk = pool->chunks, *earlier; chunk; chunk = earlier) {
        earlier = chunk->earlier;
        tm_annotate_show(chunk->start, (size_t)((char *)chunk - chunk->start));
        tm_free(chunk->start);
    }
    tm_free(pool);
}
