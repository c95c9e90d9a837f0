// plugin.cc: a plug-in for plugin_host.c, which brings the C++ runtime into a C program.
#include <cstdlib>
#include <exception>
#include <new>

static int handler_calls;

static void give_up_on_second_call() {
    if (++handler_calls == 2)
        std::set_new_handler(nullptr);
}

extern "C" void *plugin_malloc(size_t size) { return malloc(size); }

// Allocate blocks of size until new throws, and return how often the handler ran before that.
extern "C" int plugin_exhaust(size_t size) {
    // glibc allocates a late runtime's thread-local data at first use, and aborts if it cannot.
    if (std::current_exception())
        return -1;
    std::set_new_handler(give_up_on_second_call);
    try {
        for (;;)
            *static_cast<char *>(operator new(size)) = 1;
    } catch (const std::bad_alloc &) {
        return handler_calls;
    }
}
