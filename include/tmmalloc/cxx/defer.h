// defer.h: destroying ordinary C++ objects on a queue. Include <tmmalloc/cxx.h>.
#ifndef TMMALLOC_CXX_DEFER_H
#define TMMALLOC_CXX_DEFER_H

#include <tmmalloc/cxx/rc_ptr.h>
#include <tmmalloc/queue.h>

#include <memory>
#include <vector>

namespace tmmalloc {

namespace detail {

template <class T>
class deferred : tm_queue_node {
    tm_queue *queue;
    T value;

    deferred(tm_queue *to, T &&from) : tm_queue_node(), queue(to), value(std::move(from)) {}

    static void destroy(tm_queue_node *node) noexcept {
        auto *entry = static_cast<deferred *>(node);
        tm_queue *from = entry->queue;
        entry->~deferred();
        tm_queue_node_free(from, entry);
    }

  public:
    // False, with from untouched, if there is no memory.
    static bool push(tm_queue *queue, T &&from) {
        auto give_back = [queue](void *unused) { tm_queue_node_free(queue, unused); };
        std::unique_ptr<void, decltype(give_back)> memory(
            tm_queue_node_new(queue, sizeof(deferred), alignof(deferred)), give_back);
        if (!memory)
            return false;
        auto *entry = ::new (memory.get()) deferred(queue, std::move(from));
        static_cast<void>(memory.release());
        tm_queue_push(queue, entry, destroy);
        return true;
    }
};

struct doomed {
    void *object;
    void (*destroy)(void *object);
};

// Destroy on this thread, but one after the other rather than one within the other.
inline void unroll(doomed first) noexcept {
    static thread_local std::vector<doomed> *waiting;
    if (waiting) {
        try {
            waiting->push_back(first);
        } catch (const std::bad_alloc &) {
            first.destroy(first.object);
        }
        return;
    }
    std::vector<doomed> list;
    waiting = &list;
    for (doomed next = first;; list.pop_back()) {
        next.destroy(next.object);
        if (list.empty())
            break;
        next = list.back();
    }
    waiting = nullptr;
}

} // namespace detail

// Move value into queue, to be destroyed by the thread that drains it:
//
//     tmmalloc::defer(queue, std::move(index));
//
// Contract: its destructor may run on that thread. A class without a move constructor is copied,
//           and gains nothing: defer a std::unique_ptr to it.
// Errors:   std::bad_alloc with value untouched, or what its move throws.
// Cost:     the move. It does not wait. With up to 128 values of up to 96 bytes in the queue, it
//           neither allocates nor enters the kernel; beyond that it costs a tm_malloc().
template <class T>
void defer(tm_queue *queue, T &&value) {
    static_assert(
        !std::is_reference_v<T> && !std::is_const_v<T>,
        "defer() takes what it destroys: pass std::move() of an object that is not const");
    // NOLINTNEXTLINE(bugprone-move-forwarding-reference): see the assertion
    if (!detail::deferred<T>::push(queue, std::move(value)))
        throw std::bad_alloc();
}

// The count goes down here, since it may not be atomic: tm_rc_release_to().
template <class T>
void defer(tm_queue *queue, rc_ptr<T> &&pointer) noexcept {
    tm_rc_release_to(queue, pointer.detach_object());
}

// A deleter for std::unique_ptr and std::shared_ptr that leaves the `delete` to a queue, at the
// cost of defer(). Each object is an entry of its own, so a chain of any length ends without
// recursion, and an object ends after its owner. The queue must outlive the pointers.
//
// Without a queue, or without memory, it deletes at once, and still without recursion.
template <class T>
class deferred_delete {
  public:
    deferred_delete() noexcept = default;
    deferred_delete(tm_queue *queue) noexcept : queue_(queue) {}
    template <class U, detail::if_converts<U, T> = 0>
    deferred_delete(const deferred_delete<U> &other) noexcept : queue_(other.queue()) {}

    tm_queue *queue() const noexcept { return queue_; }

    void operator()(std::remove_extent_t<T> *object) const noexcept {
        std::unique_ptr<T> owner(object);
        if (!owner ||
            (queue_ && detail::deferred<std::unique_ptr<T>>::push(queue_, std::move(owner))))
            return;
        // NOLINTNEXTLINE(bugprone-use-after-move): a push that fails leaves it
        detail::unroll({const_cast<void *>(static_cast<const void *>(owner.release())), destroy});
    }

  private:
    static void destroy(void *object) {
        std::default_delete<T>()(static_cast<std::remove_extent_t<T> *>(object));
    }

    tm_queue *queue_ = nullptr;
};

template <class T>
using deferred_ptr = std::unique_ptr<T, deferred_delete<T>>;

// `new T(arguments...)` in a pointer that deletes it on queue. It converts to a std::shared_ptr.
template <class T, class... Arguments>
deferred_ptr<T> make_deferred(tm_queue *queue, Arguments &&...arguments) {
    return deferred_ptr<T>(new T(std::forward<Arguments>(arguments)...), queue);
}

} // namespace tmmalloc

#endif
