/* defer.cc: the caller's pause for dropping a std::map of a million strings, and a list of ten
 * million std::unique_ptr nodes: in place, and through a queue with a worker. Medians of three.
 * Run as `defer map|list SCALE`. */
#include "../workloads/common.h"

#include <tmmalloc/cxx.h>

#include <algorithm>
#include <array>
#include <map>
#include <string>

namespace {

double scale;
tm_queue *queue;

using strings = std::map<size_t, std::string>;

strings new_map() {
    strings map;
    for (size_t i = 0; i < size_t(1e6 * scale); i++)
        map.emplace(i * 2654435761U % 1000000007, std::string(40, 'x'));
    return map;
}

struct plain_node {
    std::unique_ptr<plain_node> next;
};

struct deferred_node {
    tmmalloc::deferred_ptr<deferred_node> next;
};

template <class Make>
auto new_list(Make make_node) {
    decltype(make_node()) head;
    for (size_t i = 0; i < size_t(10e6 * scale); i++) {
        auto added = make_node();
        added->next = std::move(head);
        head = std::move(added);
    }
    return head;
}

template <class Make, class Drop>
void measure(const char *name, Make make, Drop drop) {
    std::array<uint64_t, 3> pauses{}, totals{};
    for (size_t i = 0; i < pauses.size(); i++) {
        auto value = make();
        uint64_t start = now_ns();
        drop(value);
        // NOLINTNEXTLINE(clang-analyzer-cplusplus.NewDeleteLeaks): the queue has it
        pauses[i] = now_ns() - start;
        while (tm_queue_backlog(queue))
            usleep(1000);
        totals[i] = now_ns() - start;
    }
    std::sort(pauses.begin(), pauses.end());
    std::sort(totals.begin(), totals.end());
    printf("{\"way\": \"%s\", \"pause_us\": %.1f, \"gone_after_ms\": %.0f}\n", name,
           double(pauses[1]) / 1e3, double(totals[1]) / 1e6);
}

void map() {
    measure("in place", new_map, [](strings &map) { map.clear(); });
    measure("defer", new_map, [](strings &map) { tmmalloc::defer(queue, std::move(map)); });
}

/* Left to itself, the plain list's destructor would overflow the stack. */
void list() {
    measure(
        "in place", [] { return new_list([] { return std::make_unique<plain_node>(); }); },
        [](auto &head) {
            while (head)
                head = std::move(head->next);
        });
    measure(
        "deferred_delete",
        [] { return new_list([] { return tmmalloc::make_deferred<deferred_node>(queue); }); },
        [](auto &head) { head.reset(); });
}

} // namespace

int main(int argc, char **argv) {
    static const struct workload all[] = {{"map", map}, {"list", list}};
    scale = argc > 2 ? strtod(argv[2], nullptr) : 1;
    if (!(scale > 0 && scale <= 50))
        die("the scale must be above 0 and at most 50");
    queue = tm_queue_create();
    if (!queue || tm_queue_start_worker(queue, 1) != 0)
        die("no worker");
    choose(argc, argv, all, COUNT(all))->run();
    tm_queue_destroy(queue);
}
