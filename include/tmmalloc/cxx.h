// cxx.h: tmmalloc for C++17: memory resources, a standard allocator and a pointer to counted
// objects. Each has the costs and the rules for threads of what it wraps, and throws
// std::bad_alloc where that returns NULL.
#ifndef TMMALLOC_CXX_H
#define TMMALLOC_CXX_H

#include <tmmalloc.h>
#include <tmmalloc/heap.h>
#include <tmmalloc/object_pool.h>
#include <tmmalloc/pool.h>
#include <tmmalloc/rc.h>
#include <tmmalloc/region.h>

#include <cstddef>
#include <memory_resource>
#include <new>
#include <type_traits>
#include <typeinfo>
#include <utility>

namespace tmmalloc {

namespace detail {

template <class T>
T *or_throw(T *made) {
    if (!made)
        throw std::bad_alloc();
    return made;
}

inline void *take(tm_pool *from, std::size_t alignment, std::size_t size) {
    return tm_pool_aligned_alloc(from, alignment, size);
}
inline void *take(tm_heap *from, std::size_t alignment, std::size_t size) {
    return tm_heap_aligned_alloc(from, alignment, size);
}
inline void *take(tm_region *from, std::size_t alignment, std::size_t size) {
    return tm_region_aligned_alloc(from, alignment, size);
}

inline void give(tm_pool *to, void *block) { tm_pool_free(to, block); }
inline void give(tm_heap *, void *block) { tm_free(block); }
inline void give(tm_region *, void *) {}

// A view of a source of memory, which it does not own. Views of the same source are equal.
template <class Source>
class resource final : public std::pmr::memory_resource {
  public:
    explicit resource(Source *source) noexcept : source_(source) {}
    Source *get() const noexcept { return source_; }

  private:
    void *do_allocate(std::size_t size, std::size_t alignment) override {
        return or_throw(take(source_, alignment, size));
    }
    void do_deallocate(void *block, std::size_t, std::size_t) override { give(source_, block); }
    bool do_is_equal(const memory_resource &other) const noexcept override {
#ifdef __cpp_rtti
        const auto *same = dynamic_cast<const resource *>(&other);
        return same && same->source_ == source_;
#else
        return &other == this;
#endif
    }

    Source *source_;
};

} // namespace detail

using pool_resource = detail::resource<tm_pool>;
using heap_resource = detail::resource<tm_heap>;     // nullptr is the process heap
using region_resource = detail::resource<tm_region>; // deallocating does nothing

// Owns an object pool, for a container's nodes. What does not fit an object comes from heap.
class object_pool_resource final : public std::pmr::memory_resource {
  public:
    explicit object_pool_resource(std::size_t size,
                                  std::size_t alignment = alignof(std::max_align_t),
                                  std::size_t capacity = 0, tm_heap *heap = nullptr)
        : pool_(detail::or_throw(tm_object_pool_create(heap, size, alignment, capacity))),
          heap_(heap), size_(size), alignment_(alignment) {}
    object_pool_resource(const object_pool_resource &) = delete;
    object_pool_resource &operator=(const object_pool_resource &) = delete;
    ~object_pool_resource() override { tm_object_pool_destroy(pool_); }

  private:
    bool fits(std::size_t size, std::size_t alignment) const {
        return size <= size_ && alignment <= alignment_;
    }
    void *do_allocate(std::size_t size, std::size_t alignment) override {
        return detail::or_throw(fits(size, alignment) ? tm_object_pool_alloc(pool_)
                                                      : detail::take(heap_, alignment, size));
    }
    void do_deallocate(void *block, std::size_t size, std::size_t alignment) override {
        if (fits(size, alignment))
            tm_object_pool_free(pool_, block);
        else
            tm_free(block);
    }
    bool do_is_equal(const memory_resource &other) const noexcept override {
        return &other == this;
    }

    tm_object_pool *pool_;
    tm_heap *heap_;
    std::size_t size_, alignment_;
};

// A standard allocator on a heap, or by default wherever tm_malloc() goes. The heap travels with
// the elements when a container is moved or swapped.
template <class T>
class allocator {
  public:
    using value_type = T;
    using propagate_on_container_move_assignment = std::true_type;
    using propagate_on_container_swap = std::true_type;

    allocator() noexcept = default;
    explicit allocator(tm_heap *heap) noexcept : heap_(heap) {}
    template <class U>
    allocator(const allocator<U> &other) noexcept : heap_(other.heap()) {}

    tm_heap *heap() const noexcept { return heap_; }

    T *allocate(std::size_t count) {
        std::size_t size;
        // NOLINTNEXTLINE(bugprone-sizeof-expression): T may be a pointer
        if (__builtin_mul_overflow(count, sizeof(T), &size))
            throw std::bad_array_new_length();
        void *block = heap_              ? tm_heap_aligned_alloc(heap_, alignof(T), size)
                      : alignof(T) <= 16 ? tm_malloc(size)
                                         : tm_aligned_alloc(alignof(T), size);
        return static_cast<T *>(detail::or_throw(block));
    }
    void deallocate(T *block, std::size_t) noexcept { tm_free(block); }

  private:
    tm_heap *heap_ = nullptr;
};

template <class T, class U>
bool operator==(const allocator<T> &a, const allocator<U> &b) noexcept {
    return a.heap() == b.heap();
}
template <class T, class U>
bool operator!=(const allocator<T> &a, const allocator<U> &b) noexcept {
    return !(a == b);
}

// Holds one reference to a counted object, or none. It is as large as a plain pointer.
template <class T>
class rc_ptr {
  public:
    rc_ptr() noexcept = default;
    rc_ptr(std::nullptr_t) noexcept {}
    rc_ptr(const rc_ptr &other) noexcept : rc_ptr(retain(other.object_)) {}
    rc_ptr(rc_ptr &&other) noexcept : object_(other.detach()) {}
    ~rc_ptr() { tm_rc_release(untyped(object_)); }

    // By value: other may be a field of the object that this pointer lets go of.
    rc_ptr &operator=(rc_ptr other) noexcept {
        std::swap(object_, other.object_);
        return *this;
    }

    // Take over the caller's reference, and add one.
    static rc_ptr adopt(T *object) noexcept { return rc_ptr(object, 0); }
    static rc_ptr retain(T *object) noexcept {
        tm_rc_retain(untyped(object));
        return adopt(object);
    }

    // Hand the reference to the caller, as for tm_rc_release_later().
    [[nodiscard]] T *detach() noexcept { return std::exchange(object_, nullptr); }
    void reset() noexcept { *this = nullptr; }

    T *get() const noexcept { return object_; }
    T *operator->() const noexcept { return object_; }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *object_; }
    explicit operator bool() const noexcept { return object_ != nullptr; }

    friend bool operator==(const rc_ptr &a, const rc_ptr &b) noexcept { return a.get() == b.get(); }
    friend bool operator!=(const rc_ptr &a, const rc_ptr &b) noexcept { return a.get() != b.get(); }

  private:
    rc_ptr(T *object, int) noexcept : object_(object) {}
    static void *untyped(const void *object) noexcept { return const_cast<void *>(object); }

    T *object_ = nullptr;
};

namespace detail {

// If the constructor may throw, a byte after the T tells the close whether there is a T to destroy.
template <class T, bool may_throw>
tm_rc_type describe() noexcept {
    tm_rc_type type;
#ifdef __cpp_rtti
    type.name = typeid(T).name();
#else
    type.name = "C++ object";
#endif
    type.size = sizeof(T) + may_throw;
    type.alignment = alignof(T) > 8 ? alignof(T) : 0;
    type.close = [](void *object) noexcept {
        if (!may_throw || static_cast<char *>(object)[sizeof(T)])
            static_cast<T *>(object)->~T();
    };
    return type;
}

template <class T, bool may_throw>
tm_rc_type *type_of() noexcept {
    static tm_rc_type type = describe<T, may_throw>();
    return &type;
}

} // namespace detail

// Construct a counted T, whose close is its destructor. Chains of rc_ptr fields of any length are
// released without recursion. But the type does not list those fields, so tm_rc_share() does not
// follow them, and tm_rc_collect_cycles() takes them for references from outside.
template <class T, class... Arguments>
rc_ptr<T> make_rc(Arguments &&...arguments) {
    constexpr bool may_throw = !std::is_nothrow_constructible_v<T, Arguments...>;
    auto memory = rc_ptr<char>::adopt(
        static_cast<char *>(detail::or_throw(tm_rc_new(detail::type_of<T, may_throw>()))));
    ::new (static_cast<void *>(memory.get())) T(std::forward<Arguments>(arguments)...);
    if constexpr (may_throw)
        memory.get()[sizeof(T)] = 1;
    return rc_ptr<T>::adopt(std::launder(reinterpret_cast<T *>(memory.detach())));
}

} // namespace tmmalloc

#endif
