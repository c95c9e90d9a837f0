/* dlopen_core.c: load the library at argv[1] late, and close it while a thread that used it lives.
 */
#include <dlfcn.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/wait.h>

#include "check.h"

static pthread_barrier_t step;
static void *library;

static void *use_library(void *unused) {
    pthread_barrier_wait(&step);
    void *(*allocate)(size_t) = (void *(*)(size_t))dlsym(library, "tm_malloc");
    void (*release)(void *) = (void (*)(void *))dlsym(library, "tm_free");
    bool (*owns)(void *) = (bool (*)(void *))dlsym(library, "tm_owns");
    for (int i = 0; i < 1000; i++) {
        CHECK(owns(allocate(50)) && !owns(malloc(50)));
        release(allocate(50));
    }
    pthread_barrier_wait(&step);
    pthread_barrier_wait(&step);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t thread;
    pthread_barrier_init(&step, NULL, 2);
    CHECK(argc == 2 && pthread_create(&thread, NULL, use_library, NULL) == 0);
    CHECK((library = dlopen(argv[1], RTLD_NOW)));
    pthread_barrier_wait(&step);
    pthread_barrier_wait(&step);
    CHECK(dlclose(library) == 0);
    pthread_barrier_wait(&step);
    CHECK(pthread_join(thread, NULL) == 0);

    int how = 0;
    if (fork() != 0)
        CHECK(wait(&how) > 0 && how == 0);
    return 0;
}
