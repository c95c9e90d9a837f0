/* wrapper.c: a program that wraps malloc around the __libc_ names, as tracing tools do. It sees
 * that setting up the heap, or a thread's part of it, never calls back into malloc. */
#include <pthread.h>
#include <stdlib.h>

#include "check.h"
#include "tmmalloc.h"

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);

static _Thread_local size_t calls;

void *malloc(size_t size) { return calls++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return calls++, __libc_calloc(count, size); }
void *realloc(void *block, size_t size) { return calls++, __libc_realloc(block, size); }

static void *allocate(void *unused) {
    for (size_t size = 1; size < 100 << 20; size *= 2) {
        size_t expected = size == 1 ? 1 : calls + 1;
        void *block = malloc(size);
        CHECK(tm_owns(block) && calls == expected);
        free(block);
    }
    return unused;
}

int main(void) {
    allocate(NULL);
    /* glibc allocates for a thread's keys from the 33rd on. */
    for (int i = 0; i < 64; i++)
        CHECK(pthread_key_create(&(pthread_key_t){0}, NULL) == 0);
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, allocate, NULL) == 0 && pthread_join(thread, NULL) == 0);
    return 0;
}
