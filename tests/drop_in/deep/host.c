/* host.c: a program that opens plugin.cc with RTLD_DEEPBIND, through opener.c. */
#include "../cases.h"
#include "plugin.h"

#include <gnu/lib-names.h>
#include <link.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

/* These hide the dependency's and libc's from all but a deep-bound plug-in. */
const char *whose(void) { return "host"; }
pid_t getppid(void) { return -1; }

static const struct plugin *plugin_in(void *handle) {
    CHECK(handle && dlsym(handle, "plugin_functions"));
    return dlsym(handle, "plugin_functions");
}

static const struct plugin *open_deep(void) { return plugin_in(open_plugin("libplugin.so")); }

static void *libc_symbol(const char *name) {
    return dlsym(dlopen(LIBC_SO, RTLD_LAZY | RTLD_NOLOAD), name);
}

static void check_one_heap(const struct plugin *plugin) {
    CHECK(is_ours(plugin->made_by_constructor(false)) &&
          is_ours(plugin->made_by_constructor(true)));
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (size_t way = 0; way < WAYS_TO_MAKE; way++) {
            void *block = plugin->make[way](sizes[i]);
            CHECK(is_ours(block) && malloc_usable_size(block) >= sizes[i]);
            free(block);
        }
        for (size_t way = 0; way < WAYS_TO_FREE; way++) {
            void *block = malloc(sizes[i]);
            CHECK(plugin->usable_size(block) == malloc_usable_size(block));
            plugin->free[way](block);
        }
    }
    CHECK_AT_MOST(plugin->bytes_in_use(), 16 * MIB);
    void *block = malloc(64 * MIB);
    CHECK(plugin->bytes_in_use() >= 64 * MIB);
    free(block);
}

CASE(a_plugin_shares_the_heap) { check_one_heap(open_deep()); }

CASE(a_plugin_opened_again_shares_the_heap) {
    for (int round = 0; round < 3; round++) {
        void *handle = open_plugin("libplugin.so");
        check_one_heap(plugin_in(handle));
        CHECK(dlclose(handle) == 0);
    }
}

CASE(other_symbols_bind_deep) {
    const struct plugin *plugin = open_deep();
    CHECK(strcmp(plugin->whose(), "dependency") == 0 && plugin->parent() > 0);
}

CASE(dlopen_searches_from_its_caller) {
    CHECK(!dlopen("libplugin.so", RTLD_NOW | RTLD_DEEPBIND));
    CHECK(open_plugin("$ORIGIN/plugins/libplugin.so") == open_plugin("libplugin.so"));
    open_deep();
}

CASE(dlmopen_shares_the_heap_in_the_first_namespace) {
    check_one_heap(plugin_in(dlmopen(LM_ID_BASE, getenv("PLUGIN"), RTLD_NOW | RTLD_DEEPBIND)));
}

CASE(a_new_namespace_keeps_its_own_heap) {
    const struct plugin *plugin = plugin_in(dlmopen(LM_ID_NEWLM, getenv("PLUGIN"), RTLD_NOW));
    for (size_t way = 0; way < WAYS_TO_MAKE; way++) {
        void *block = plugin->make[way](100);
        CHECK(block && !is_ours(block));
        plugin->free[0](block);
    }
}

static void *allocate(void *unused) {
    free(calloc(100, 1));
    return unused;
}

CASE(libc_is_untouched_until_a_plugin_is_loaded) {
    join(start_thread(allocate, NULL, STACK));
    allocate(NULL);
    void *(*glibc_malloc)(size_t) = (void *(*)(size_t))libc_symbol("malloc");
    char *block = glibc_malloc(100);
    CHECK(block && !is_ours(block));
    open_deep();
    CHECK(libc_symbol("malloc") == (void *)malloc);
    /* A block from before still goes home. */
    CHECK(malloc_usable_size(block) >= 100 && (block = realloc(block, 200)) && !is_ours(block));
    free(block);
}

static Dl_info libc(void) {
    Dl_info info;
    CHECK(dladdr(libc_symbol("puts"), &info));
    return info;
}

/* Prints the name of each entry that differs from the file's. */
CASE(list_the_changes_to_libc) {
    open_deep();
    const char *memory = libc().dli_fbase;
    int descriptor = open(libc().dli_fname, O_RDONLY);
    const char *file =
        mmap(NULL, (size_t)lseek(descriptor, 0, SEEK_END), PROT_READ, MAP_PRIVATE, descriptor, 0);
    CHECK(file != MAP_FAILED);
    const ElfW(Ehdr) *header = (const void *)file;
    const ElfW(Shdr) *sections = (const void *)(file + header->e_shoff), *table = sections;
    while (table->sh_type != SHT_DYNSYM)
        table++;
    const ElfW(Sym) *was = (const void *)(file + table->sh_offset);
    const ElfW(Sym) *now = (const void *)(memory + table->sh_addr);
    for (size_t i = 0; i < table->sh_size / sizeof *was; i++) {
        const char *name = file + sections[table->sh_link].sh_offset + was[i].st_name;
        if (memcmp(&was[i], &now[i], sizeof *was) == 0)
            continue;
        puts(name);
        CHECK(memory + now[i].st_value == dlsym(RTLD_DEFAULT, name));
        /* The kernel cannot write there, so the page is read-only again. */
        CHECK(pread(descriptor, (void *)&now[i], 1, 0) < 0 && errno == EFAULT);
    }
}

/* Prints whose malloc the plug-in has. Blocks go one way only, which works with either. */
CASE(say_whose_malloc) {
    CHECK(setenv("ONLY_ALLOCATE", "1", 1) == 0);
    void *block = open_deep()->make[0](100);
    puts(is_ours(block) ? "tmmalloc" : "glibc");
    free(block);
}

/* As a sandbox does, or a sealed mapping: mprotect fails within libc's first MiB. */
CASE(say_whose_malloc_if_refused) {
    uint32_t start = (uint32_t)(uintptr_t)libc().dli_fbase;
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mprotect, 0, 4),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args)),
        BPF_STMT(BPF_ALU | BPF_SUB | BPF_K, start),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, MIB, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(rules), rules}))
        skip("no seccomp here");
    case_say_whose_malloc();
}

/* In a program on glibc's malloc, tmmalloc comes too late to be anybody's but its own. */
CASE(say_whose_malloc_after_a_late_load) {
    void *library = dlopen(getenv("LIBRARY"), RTLD_NOW | RTLD_GLOBAL);
    CHECK(library && is_ours(((void *(*)(size_t, size_t))dlsym(library, "calloc"))(1, 1)));
    case_say_whose_malloc();
}
