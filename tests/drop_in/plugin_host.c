/* plugin_host.c: a C program that loads the plug-in named by $PLUGIN. */
#include "cases.h"

static void *plugin_function(const char *name, int flags) {
    void *plugin = dlopen(getenv("PLUGIN"), RTLD_NOW | RTLD_LOCAL | flags);
    CHECK(plugin && dlsym(plugin, name));
    return dlsym(plugin, name);
}

CASE(blocks_from_glibc_are_accepted) {
    void *(*glibc_malloc)(size_t) =
        (void *(*)(size_t))plugin_function("plugin_malloc", RTLD_DEEPBIND);
    size_t before = status("VmSize:");
    for (int round = 0; round < 20; round++) {
        for (size_t i = 0; i < COUNT_OF(sizes); i++) {
            char *block = glibc_malloc(sizes[i]);
            CHECK(block && !is_ours(block) && malloc_usable_size(block) >= sizes[i]);
            block[0] = block[sizes[i] - 1] = 'x';
            block = realloc(block, 2 * sizes[i]);
            CHECK(block && block[0] == 'x' && block[sizes[i] - 1] == 'x');
            errno = EDOM;
            free(block);
            CHECK(errno == EDOM);
        }
    }
    CHECK_AT_MOST(status("VmSize:"), before + 16 * MIB);
}

CASE(new_throws_from_a_runtime_loaded_late) {
    CHECK(((int (*)(size_t))plugin_function("plugin_exhaust", 0))(SIZE_MAX / 2) == 2);
}

CASE(new_throws_from_a_runtime_loaded_late_with_no_memory_left) {
    int (*exhaust)(size_t) = (int (*)(size_t))plugin_function("plugin_exhaust", 0);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){32 * MIB, 32 * MIB}) == 0);
    CHECK(exhaust(16) == 2);
}
