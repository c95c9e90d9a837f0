// resources.h: memory resources and a standard allocator. Include <tmmalloc/cxx.h>.
#ifndef TMMALLOC_CXX_RESOURCES_H
#define TMMALLOC_CXX_RESOURCES_H

#include <tmmalloc.h>
#include <tmmalloc/cxx/errors.h>
#include <tmmalloc/heap.h>
#include <tmmalloc/object_pool.h>
#include <tmmalloc/pool.h>
#include <tmmalloc/region.h>

#include <cstddef>
#include <memory_resource>
#include <type_traits>

namespace tmmalloc {

namespace detail {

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

} // namespace tmmalloc

#endif
