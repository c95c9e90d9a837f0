/* tracer.c: a library that wraps calloc, and so hides its callers from the next definition. */
#include <stdlib.h>

void *__libc_calloc(size_t count, size_t size);

void *calloc(size_t count, size_t size) {
    void *volatile block = __libc_calloc(count, size); /* no tail call */
    return block;
}
