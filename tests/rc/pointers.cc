// rc_ptr, make_rc and defer. The argument names the check to run, or a misuse to commit.
#include <tmmalloc/cxx.h>

#include <array>
#include <cassert>
#include <list>
#include <map>
#include <set>
#include <sstream>
#include <stdexcept>
#include <string>
#include <unordered_map>
#include <unordered_set>

#include <pthread.h>

using namespace tmmalloc;

namespace {

std::string ended;
long alive;

struct tracked {
    tracked() noexcept { alive++; }
    tracked(const tracked &) = delete;
    ~tracked() { alive--; }
};

// Conversions -------------------------------------------------------------------------------------

struct named : tracked {
    virtual ~named() = default;
    int id = 7;
};
struct listener {
    virtual ~listener() = default;
    rc_ptr<listener> self() { return rc_from(this); }
};
struct position {
    int x = 1;
};
template <size_t padding>
struct button : named, std::array<char, padding>, listener, virtual position {};

template <size_t padding>
void convert() {
    auto made = make_rc<button<padding>>();
    rc_ptr<listener> second = made;
    rc_ptr<const position> plain(static_cast<position *>(made.get()));
    weak_rc_ptr<listener> weak = made;
    assert(made.use_count() == 3 && weak.use_count() == 3 && made->id == 7 && plain->x == 1);
    assert(second == made && second == made.get() && second.object() == made.get());
    assert(second->self() == second && weak.lock() == second && !weak.expired());
    assert(static_pointer_cast<button<padding>>(second) == made);
    assert(dynamic_pointer_cast<named>(second).get() == made.get());
    assert(!dynamic_pointer_cast<button<1>>(second) &&
           const_pointer_cast<position>(plain) == plain);
    assert(static_pointer_cast<listener>(rc_ptr<void>(second)) == second);
    weak_rc_ptr<position> converted = weak_rc_ptr(made);
    assert(converted.lock() == plain && !owner_less()(converted, second));
    made.reset();
    plain = nullptr;
    assert(alive == 1 && !second.unique());
    tm_rc_release(second.detach_object());
    assert(alive == 0 && weak.expired() && !weak_rc_ptr<position>(converted).lock());
}

void conversions() {
    convert<8>();
    convert<1000>();
    convert<3 << 20>();
    rc_ptr<int> a = make_rc<int>(1), b = make_rc<int>(2);
    rc_ptr<const int> c = a;
    assert((a < b) != (a > b) && a <= c && c >= a && a > nullptr && nullptr != a);
    assert((std::set<rc_ptr<int>>{a, b, a}.size() == 2));
    assert((std::unordered_set<rc_ptr<const int>>{a, b, c}.size() == 2));
    assert((std::set<weak_rc_ptr<int>, owner_less>{a, b, a}.count(c) == 1));
    swap(a, b);
    std::ostringstream ours, plain;
    ours << b;
    plain << c.get();
    assert(*a == 2 && ours.str() == plain.str());
    static_assert(!std::is_convertible_v<rc_ptr<const int>, rc_ptr<int>>);
    static_assert(!std::is_convertible_v<int *, rc_ptr<int>>);
}

// The order of destruction ------------------------------------------------------------------------

template <char letter>
struct says {
    ~says() { ended += letter; }
};

struct owner {
    says<'a'> first;
    rc_ptr<says<'b'>> part = make_rc<says<'b'>>();
    rc_ptr<owner> next;
};

rc_ptr<owner> new_owners(int count) {
    rc_ptr<owner> head;
    while (count--) {
        auto added = make_rc<owner>();
        added->next = std::move(head);
        head = std::move(added);
    }
    return head;
}

void order() {
    struct link : tracked {
        struct needed {
            bool is_there = true;
            ~needed() { *static_cast<volatile bool *>(&is_there) = false; }
        } resource;
        struct user {
            const needed *used;
            explicit user(const needed *of) : used(of) {}
            ~user() { assert(used->is_there); }
        };
        rc_ptr<user> part = make_rc<user>(&resource);
        rc_ptr<link> next;
    };
    for (size_t budget : {0, 1, 100}) {
        tm_rc_set_budget(budget);
        ended.clear();
        new_owners(3);
        tm_rc_drain(SIZE_MAX);
        assert(ended == "bababa");
        rc_ptr<link> chain;
        for (int i = 0; i < 200000; i++) {
            auto added = make_rc<link>();
            added->next = std::move(chain);
            chain = std::move(added);
        }
        chain.reset();
        assert(budget ? alive >= 200000 - long(budget) && alive < 200000 : alive == 0);
        tm_rc_drain(SIZE_MAX);
        assert(alive == 0);
    }
    struct level {
        says<'a'> first;
        rc_ptr<level> child;
        says<'b'> last;
    };
    tm_rc_set_budget(0);
    rc_ptr<level> root;
    for (int depth = 0; depth < 20; depth++) {
        auto parent = make_rc<level>();
        parent->child = std::exchange(root, parent);
    }
    ended.clear();
    root.reset();
    assert(ended == std::string(20, 'b') + std::string(20, 'a'));
}

// Fields ------------------------------------------------------------------------------------------

struct scene : tracked {
    rc_ptr<scene> parent, pair[2];
    std::vector<rc_ptr<scene>> children;
    std::map<std::string, rc_ptr<scene>> by_name;
    std::unordered_map<int, rc_ptr<scene>> by_number;
    std::list<rc_ptr<scene>> queue;
    rc_ptr<tracked> texture = make_rc<tracked>();

    auto rc_fields() {
        return std::tie(parent, pair, children, by_name, by_number, queue, texture);
    }
    ~scene() { assert(texture && !parent); }
};

rc_ptr<scene> new_scene() {
    auto root = make_rc<scene>();
    auto child = [&] {
        auto made = make_rc<scene>();
        made->parent = root;
        return made;
    };
    root->pair[1] = child();
    for (int i = 0; i < 100; i++) {
        root->children.push_back(child());
        root->by_name[std::to_string(i)] = child();
        root->by_number[i] = child();
        root->queue.push_back(child());
    }
    return root;
}

void fields() {
    auto kept = new_scene();
    weak_rc_ptr weak = new_scene();
    assert(alive == 2 * 804 && !weak.expired());
    while (tm_rc_collect_step(10))
        kept->children.push_back(nullptr);
    assert(alive == 804 && weak.expired());
    share(kept);
    assert(*tm_rc_count_word(kept->queue.back()->texture.get()) < 0);
    kept.reset();
    assert(tm_rc_collect_cycles() == 804 && alive == 0);

    struct refuses {
        rc_ptr<tracked> held = make_rc<tracked>();
        refuses() {
            assert(tm_rc_collect_cycles() == 0);
            throw std::runtime_error("no");
        }
        auto rc_fields() { return std::tie(held); }
    };
    try {
        make_rc<refuses>();
    } catch (const std::runtime_error &) {
        assert(alive == 0);
    }
}

// Deferring ---------------------------------------------------------------------------------------

struct chain_link : tracked {
    deferred_ptr<chain_link> next;
};

deferred_ptr<chain_link> new_chain(tm_queue *queue, long length) {
    deferred_ptr<chain_link> head;
    while (length--) {
        auto added = make_deferred<chain_link>(queue);
        added->next = std::move(head);
        head = std::move(added);
    }
    return head;
}

void deferring() {
    tm_queue *queue = tm_queue_create();
    struct alignas(256) wide : std::unique_ptr<tracked> {};
    for (int i = 0; i < 500; i++) {
        std::map<int, tracked> map;
        map[1];
        defer(queue, std::move(map));
        defer(queue, wide{std::make_unique<tracked>()});
        defer(queue, make_rc<tracked>());
    }
    std::shared_ptr<tracked> shared(new tracked, deferred_delete<tracked>(queue));
    shared = make_deferred<tracked>(queue);
    shared.reset();
    deferred_ptr<tracked[]>(new tracked[3], queue).reset();
    deferred_ptr<named>(make_deferred<button<8>>(queue)).reset();
    assert(alive == 1506 && tm_queue_backlog(queue) == 1504);
    assert(!tm_queue_drain(queue, SIZE_MAX) && alive == 0);

    new_chain(queue, 500000);
    assert(alive == 500000 && tm_queue_drain(queue, 1000) && alive == 499000);
    tm_queue_destroy(queue);
    assert(alive == 0);
    new_chain(nullptr, 500000);
    assert(alive == 0);
}

// Misuse ------------------------------------------------------------------------------------------

void uncounted() { listener().self(); }
void inner_detach() { (void)rc_ptr<listener>(make_rc<button<8>>()).detach(); }
void odd_address() { rc_from(&make_rc<std::array<char, 2>>()->at(1)); }

void listed_twice() {
    struct twice {
        rc_ptr<int> field;
        auto rc_fields() { return std::tie(field, field); }
    };
    make_rc<twice>();
}

} // namespace

int main(int, char **argv) { // NOLINT(bugprone-exception-escape): one that does fails the test
    const std::map<std::string, void (*)()> checks = {
        {"conversions", conversions}, {"order", order},
        {"fields", fields},           {"deferring", deferring},
        {"uncounted", uncounted},     {"inner-detach", inner_detach},
        {"odd-address", odd_address}, {"listed-twice", listed_twice}};
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 128 << 10);
    pthread_t thread;
    auto run = [](void *check) { return reinterpret_cast<void (*)()>(check)(), check; };
    return pthread_create(&thread, &small, run, reinterpret_cast<void *>(checks.at(argv[1]))) ||
           pthread_join(thread, nullptr);
}
