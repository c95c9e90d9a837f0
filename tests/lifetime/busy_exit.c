/* busy_exit.c: exit while other threads make and destroy separate heaps. */
#include <pthread.h>
#include <stdlib.h>
#include <tmmalloc/heap.h>
#include <unistd.h>

static _Noreturn void *come_and_go(void *unused) {
    (void)unused;
    for (;;) {
        tm_heap *heap = tm_heap_create();
        if (!heap || !tm_heap_alloc(heap, 100))
            abort();
        tm_heap_destroy(heap);
    }
}

int main(void) {
    for (int i = 0; i < 3; i++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, come_and_go, NULL))
            return 1;
    }
    usleep(3000);
    return 0;
}
