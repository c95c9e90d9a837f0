/* linked.c: malloc and tm_malloc are one heap, however the program was linked, across fork too.
 * Prints whether the process is setuid, and whether a block of 100 MiB was granted. */
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/wait.h>

#include "check.h"
#include "tmmalloc.h"

static void *mix(void *unused) {
    for (size_t i = 0; i < 20000; i++) {
        size_t size = 1 + i % 3000;
        void *from_libc = i % 2 ? malloc(size) : strdup("text"), *from_us = tm_malloc(size);
        CHECK(tm_owns(from_libc) && malloc_usable_size(from_us) == tm_usable_size(from_us));
        tm_free(from_libc);
        free(realloc(from_us, size + i % 2 * 100));
    }
    return unused;
}

int main(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, mix, NULL) == 0);
    pid_t child = fork();
    mix(NULL);
    if (child == 0)
        _exit(0);
    int how;
    CHECK(wait(&how) == child && how == 0 && pthread_join(thread, NULL) == 0);
    printf("%s %s\n", getauxval(AT_SECURE) ? "setuid" : "plain",
           malloc(100 << 20) ? "granted" : "refused");
    return 0;
}
