// The C++ adapters under the standard containers. The argument names the check to run.
#include <tmmalloc/cxx.h>
#include <tmmalloc/stats.h>

#include <cassert>
#include <cstdint>
#include <list>
#include <map>
#include <random>
#include <stdexcept>
#include <string>
#include <tuple>
#include <vector>

namespace {

template <class Error, class Action>
bool throws(Action action) {
    try {
        action();
    } catch (const Error &) {
        return true;
    }
    return false;
}

size_t live_blocks(tm_heap *heap) {
    tm_stats stats;
    tm_get_stats(heap, &stats, sizeof stats);
    return stats.live_blocks;
}

struct alignas(256) wide {
    char byte;
};

template <class T>
bool is_aligned(const T *p) {
    return reinterpret_cast<uintptr_t>(p) % alignof(T) == 0;
}

// A map on the resource must agree with an ordinary one.
void run_model(std::pmr::memory_resource &resource) {
    std::pmr::map<size_t, std::pmr::string> map(&resource);
    std::map<size_t, std::string> model;
    std::minstd_rand random(1);
    for (int turn = 0; turn < 5000; turn++) {
        size_t key = random() % 100;
        assert(std::string_view(map[key]) == model[key]);
        if (random() % 4) {
            map[key] = model[key].append(random() % 100, static_cast<char>(turn));
        } else {
            map.erase(key);
            model.erase(key);
        }
    }
    assert(is_aligned(std::pmr::vector<wide>(3, &resource).data()));
    assert(throws<std::bad_alloc>([&] { std::ignore = resource.allocate(PTRDIFF_MAX); }));
}

void resources() {
    static char memory[1 << 18];
    tmmalloc::pool_resource pool(tm_pool_create(memory, sizeof memory));
    run_model(pool);
    tm_pool_stats stats;
    assert(tm_pool_get_stats(pool.get(), &stats, sizeof stats) && stats.used_blocks == 0);

    tmmalloc::heap_resource heap(tm_heap_create());
    run_model(heap);
    assert(live_blocks(heap.get()) == 0);
    assert(heap == tmmalloc::heap_resource(heap.get()));
    assert(heap != tmmalloc::heap_resource(nullptr) && heap != pool);

    tmmalloc::region_resource region(tm_region_create_in(heap.get()));
    run_model(region);
    assert(live_blocks(heap.get()) > 1);
    tm_region_destroy(region.get());
    {
        tmmalloc::object_pool_resource nodes(96, 16, 0, heap.get());
        run_model(nodes);
    }
    assert(live_blocks(heap.get()) == 0);

    tmmalloc::object_pool_resource three(32, 8, 3);
    std::pmr::list<int> list({1, 2, 3}, &three);
    assert(throws<std::bad_alloc>([&] { list.push_back(4); }));
    list.pop_front();
    list.push_back(4);
}

void allocator() {
    using numbers = std::list<int, tmmalloc::allocator<int>>;
    tm_heap *heap = tm_heap_create();
    numbers separate({1, 2, 3}, tmmalloc::allocator<int>(heap)), ordinary({4});
    assert(live_blocks(heap) == 3 && separate.get_allocator() != ordinary.get_allocator());
    ordinary.swap(separate);
    ordinary.push_back(5);
    separate.push_back(6);
    assert(live_blocks(heap) == 4);
    assert(is_aligned(std::vector<wide, tmmalloc::allocator<wide>>(3).data()));
    tm_heap_set_limit(heap, 1 << 20);
    tmmalloc::allocator<int> capped(heap);
    assert(throws<std::bad_alloc>([&] { capped.allocate(1 << 20); }));
    assert(throws<std::bad_array_new_length>([&] { capped.allocate(SIZE_MAX / 2); }));
}

struct node {
    static inline int alive;
    tmmalloc::rc_ptr<node> next;

    explicit node(tmmalloc::rc_ptr<node> rest) noexcept : next(std::move(rest)) { alive++; }
    explicit node(bool fail) {
        if (fail)
            throw std::runtime_error("refused");
        alive++;
    }
    ~node() { alive--; }
};

void pointer() {
    static_assert(sizeof(tmmalloc::rc_ptr<node>) == sizeof(void *));
    auto list = tmmalloc::make_rc<node>(false), copy = list;
    assert(copy == list && copy != nullptr && tm_rc_count(list.get()) == 2);
    copy.reset();
    assert(!copy && tm_rc_count(list.get()) == 1);
    for (int i = 0; i < 1000000; i++)
        list = tmmalloc::make_rc<node>(std::move(list));
    list = list->next;
    assert(node::alive == 1000000);
    list.reset();
    assert(node::alive == 0);

    size_t before = live_blocks(nullptr);
    for (int i = 0; i < 1000; i++)
        assert(throws<std::runtime_error>([] { tmmalloc::make_rc<node>(true); }));
    assert(node::alive == 0 && live_blocks(nullptr) < before + 1000);
    assert(is_aligned(tmmalloc::make_rc<wide>().get()));
    assert(*tmmalloc::make_rc<const std::string>(40, 'x') == std::string(40, 'x'));

    auto bytes = tmmalloc::rc_ptr<void>::adopt(tm_rc_new_bytes(8));
    auto again = tmmalloc::rc_ptr<void>::retain(bytes.get());
    assert(tm_rc_count(again.get()) == 2);
}

} // namespace

// NOLINTNEXTLINE(bugprone-exception-escape): one that does fails the test
int main(int, char **argv) {
    const std::map<std::string, void (*)()> checks = {
        {"resources", resources}, {"allocator", allocator}, {"pointer", pointer}};
    checks.at(argv[1])();
}
