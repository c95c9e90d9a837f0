/* vector.c: growing, and a heapsort, since qsort() allocates. */
#include "inspect/vector.h"

#include "os/os.h"

void *tm_vector_add(struct tm_vector *vector, size_t count) {
    size_t needed = (vector->count + count) * vector->item_size;
    if (needed > vector->mapped) {
        size_t bytes = tm_round_up(2 * needed, tm_os.page_size);
        char *items = vector->items ? tm_os_remap(vector->items, vector->mapped, bytes)
                                    : tm_os_map(bytes, tm_os.page_size, 0, false);
        if (!items) {
            vector->failed = true;
            return NULL;
        }
        vector->items = items;
        vector->mapped = bytes;
    }
    vector->count += count;
    return tm_vector_at(vector, vector->count - count);
}

void tm_vector_free(struct tm_vector *vector) {
    if (vector->items)
        tm_os_unmap(vector->items, vector->mapped);
    *vector = (struct tm_vector){.item_size = vector->item_size};
}

typedef uintptr_t __attribute__((may_alias)) word;

static uintptr_t key_at(const struct tm_vector *vector, size_t index) {
    return *(const word *)tm_vector_at(vector, index);
}

static void swap(struct tm_vector *vector, size_t i, size_t j) {
    word *a = tm_vector_at(vector, i), *b = tm_vector_at(vector, j);
    for (size_t w = 0; w < vector->item_size / sizeof(word); w++) {
        word kept = a[w];
        a[w] = b[w];
        b[w] = kept;
    }
}

static void sift_down(struct tm_vector *vector, size_t parent, size_t end) {
    for (size_t child; (child = 2 * parent + 1) < end; parent = child) {
        child += child + 1 < end && key_at(vector, child + 1) > key_at(vector, child);
        if (key_at(vector, parent) >= key_at(vector, child))
            return;
        swap(vector, parent, child);
    }
}

void tm_vector_sort(struct tm_vector *vector) {
    for (size_t parent = vector->count / 2; parent--;)
        sift_down(vector, parent, vector->count);
    for (size_t end = vector->count; end-- > 1;) {
        swap(vector, 0, end);
        sift_down(vector, 0, end);
    }
}

size_t tm_vector_rank(const struct tm_vector *vector, uintptr_t key) {
    size_t low = 0, high = vector->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (key_at(vector, middle) <= key)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}
