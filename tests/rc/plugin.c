/* plugin.c: a plug-in with a counted type of its own, or with -DHOST, a program that loads it, uses
 * it from a thread and unloads it, as often as `host PLUGIN TIMES` says. */
#include <assert.h>
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <tmmalloc/rc.h>
#include <unistd.h>

#ifndef HOST

tm_rc_weak *use(void);

tm_rc_weak *use(void) {
    static tm_rc_type type = {.name = "widget", .size = 32, .flags = TM_RC_WEAK};
    tm_queue *queue = tm_queue_create();
    void *widget = tm_rc_new(&type);
    tm_rc_weak *weak = tm_rc_weak_new(widget);
    assert(tm_queue_start_worker(queue, 5) == 0);
    tm_rc_release_to(queue, widget);
    tm_queue_destroy(queue); /* its worker is still asleep */
    return weak;
}

#else

static void *load_and_use(void *path) {
    void *plugin = dlopen(path, RTLD_NOW);
    assert(plugin);
    tm_rc_weak *weak = ((tm_rc_weak * (*)(void)) dlsym(plugin, "use"))();
    void (*release)(tm_rc_weak *) = (void (*)(tm_rc_weak *))dlsym(plugin, "tm_rc_weak_release");
    dlclose(plugin);
    release(weak);
    return NULL;
}

int main(int argc, char **argv) {
    for (long times = argc == 3 ? strtol(argv[2], NULL, 10) : 0; times; times--) {
        pthread_t thread;
        assert(pthread_create(&thread, NULL, load_and_use, argv[1]) == 0);
        pthread_join(thread, NULL);
    }
    return usleep(50000);
}

#endif
