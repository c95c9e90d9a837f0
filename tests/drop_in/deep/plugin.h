/* plugin.h: what the host, the opener, the plug-in and its dependency know of each other. */
#ifndef TM_TESTS_DEEP_PLUGIN_H
#define TM_TESTS_DEEP_PLUGIN_H

#include <stddef.h>

enum { WAYS_TO_MAKE = 14, WAYS_TO_FREE = 9 };

struct plugin {
    void *(*make[WAYS_TO_MAKE])(size_t size); /* the first is malloc */
    void (*free[WAYS_TO_FREE])(void *block);
    size_t (*usable_size)(void *block);
    size_t (*bytes_in_use)(void);
    void *(*made_by_constructor)(int of_dependency);
    const char *(*whose)(void);
    int (*parent)(void);
};

#ifdef __cplusplus
extern "C" {
#endif
extern const struct plugin plugin_functions;
extern void *made_by_dependency;
const char *whose(void); /* both the host and the dependency define it */
void *open_plugin(const char *name);
#ifdef __cplusplus
}
#endif

#endif
