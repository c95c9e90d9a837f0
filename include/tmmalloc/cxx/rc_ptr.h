// rc_ptr.h: strong and weak pointers to counted objects. Include <tmmalloc/cxx.h>.
#ifndef TMMALLOC_CXX_RC_PTR_H
#define TMMALLOC_CXX_RC_PTR_H

#include <tmmalloc/cxx/errors.h>
#include <tmmalloc/rc.h>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <iosfwd>
#include <type_traits>
#include <utility>

namespace tmmalloc {

namespace detail {
template <class From, class To>
using if_converts = std::enable_if_t<std::is_convertible_v<From *, To *>, int>;
}

// Holds one reference to a counted object, or none. It is as large as a plain pointer.
//
// It may point to any base class or member of the object. Where that is not at the object's start,
// each copy and release looks the start up, get() is no argument for the C functions, and an odd
// address stops the program. So does a pointer into anything that is not a counted object.
template <class T>
class rc_ptr {
  public:
    using element_type = T;

    rc_ptr() noexcept = default;
    rc_ptr(std::nullptr_t) noexcept {}
    rc_ptr(const rc_ptr &other) noexcept : word_(other.word_) { tm_rc_retain(object()); }
    rc_ptr(rc_ptr &&other) noexcept : word_(std::exchange(other.word_, 0)) {}
    template <class U, detail::if_converts<U, T> = 0>
    rc_ptr(rc_ptr<U> other) noexcept : word_(rebased(other.word_, other.get())) {
        other.word_ = 0;
    }
    // From a plain pointer, adding a reference or taking over the caller's.
    template <class U, detail::if_converts<U, T> = 0>
    explicit rc_ptr(U *part, bool add_reference = true) noexcept
        : rc_ptr(add_reference ? retain(part) : adopt(part)) {}
    ~rc_ptr() { tm_rc_release(object()); }

    // By value: other may be a field of the object that this pointer lets go of.
    rc_ptr &operator=(rc_ptr other) noexcept {
        swap(other);
        return *this;
    }

    // Take over the caller's reference, and add one.
    static rc_ptr adopt(T *part) noexcept { return adopt(tm_rc_object_of(untyped(part)), part); }
    static rc_ptr retain(T *part) noexcept {
        return adopt(tm_rc_retain(tm_rc_object_of(untyped(part))), part);
    }
    // The same as the first, for a caller that knows the object's start.
    static rc_ptr adopt(void *object, T *part) noexcept {
        rc_ptr made;
        made.word_ = untyped(part) == object ? address(part) : inner(part);
        return made;
    }

    // Hand the reference to the caller, as for tm_rc_release_later(). The first stops the program
    // unless this points to the object's start.
    [[nodiscard]] T *detach() noexcept {
        if (word_ & is_inner)
            detail::stop("detach() of an rc_ptr to a later base or member: use detach_object()");
        return reinterpret_cast<T *>(std::exchange(word_, 0));
    }
    [[nodiscard]] void *detach_object() noexcept {
        void *start = object();
        word_ = 0;
        return start;
    }

    void reset() noexcept { *this = nullptr; }
    void reset(T *part, bool add_reference = true) noexcept { *this = rc_ptr(part, add_reference); }
    void swap(rc_ptr &other) noexcept { std::swap(word_, other.word_); }

    T *get() const noexcept { return reinterpret_cast<T *>(word_ & ~is_inner); }
    T *operator->() const noexcept { return get(); }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *get(); }
    explicit operator bool() const noexcept { return word_ != 0; }

    // The counted object, for the C functions.
    void *object() const noexcept {
        return __builtin_expect((word_ & is_inner) != 0, 0) ? tm_rc_object_of(untyped(get()))
                                                            : reinterpret_cast<void *>(word_);
    }
    std::size_t use_count() const noexcept { return tm_rc_count(object()); }
    bool unique() const noexcept { return tm_rc_is_unique(object()); }
    // An order of the objects: see owner_less.
    template <class Pointer>
    bool owner_before(const Pointer &other) const noexcept {
        return std::less<const void *>()(object(), other.object());
    }

    // These take nullptr too.
    friend bool operator==(const rc_ptr &a, const rc_ptr &b) noexcept { return a.get() == b.get(); }
    friend bool operator!=(const rc_ptr &a, const rc_ptr &b) noexcept { return a.get() != b.get(); }
    friend bool operator<(const rc_ptr &a, const rc_ptr &b) noexcept {
        return std::less<T *>()(a.get(), b.get());
    }
    friend bool operator>(const rc_ptr &a, const rc_ptr &b) noexcept { return b < a; }
    friend bool operator<=(const rc_ptr &a, const rc_ptr &b) noexcept { return !(b < a); }
    friend bool operator>=(const rc_ptr &a, const rc_ptr &b) noexcept { return !(a < b); }
    friend void swap(rc_ptr &a, rc_ptr &b) noexcept { a.swap(b); }

  private:
    template <class>
    friend class rc_ptr;

    static constexpr std::uintptr_t is_inner = 1; // in the word: not at the object's start

    static void *untyped(const volatile void *part) noexcept { return const_cast<void *>(part); }
    static std::uintptr_t address(T *part) noexcept {
        return reinterpret_cast<std::uintptr_t>(part);
    }
    static std::uintptr_t inner(T *part) noexcept {
        if (address(part) & is_inner)
            detail::stop("an rc_ptr cannot point to a base or member at an odd address");
        return address(part) | is_inner;
    }
    // The word for a base class. A virtual one may lead back to the start.
    static std::uintptr_t rebased(std::uintptr_t from, T *base) noexcept {
        if (address(base) == (from & ~is_inner))
            return from;
        bool at_start = from & is_inner && tm_rc_object_of(untyped(base)) == untyped(base);
        return at_start ? address(base) : inner(base);
    }

    std::uintptr_t word_ = 0;
};

template <class T, class U>
bool operator==(const rc_ptr<T> &a, const rc_ptr<U> &b) noexcept {
    return a.get() == b.get();
}
template <class T, class U>
bool operator!=(const rc_ptr<T> &a, const rc_ptr<U> &b) noexcept {
    return a.get() != b.get();
}
template <class T, class U>
bool operator==(const rc_ptr<T> &a, U *b) noexcept {
    return a.get() == b;
}
template <class T, class U>
bool operator!=(const rc_ptr<T> &a, U *b) noexcept {
    return a.get() != b;
}
template <class T, class U>
bool operator==(T *a, const rc_ptr<U> &b) noexcept {
    return a == b.get();
}
template <class T, class U>
bool operator!=(T *a, const rc_ptr<U> &b) noexcept {
    return a != b.get();
}
template <class T, class U>
bool operator<(const rc_ptr<T> &a, const rc_ptr<U> &b) noexcept {
    return std::less<std::common_type_t<T *, U *>>()(a.get(), b.get());
}
template <class T, class U>
bool operator>(const rc_ptr<T> &a, const rc_ptr<U> &b) noexcept {
    return b < a;
}
template <class T, class U>
bool operator<=(const rc_ptr<T> &a, const rc_ptr<U> &b) noexcept {
    return !(b < a);
}
template <class T, class U>
bool operator>=(const rc_ptr<T> &a, const rc_ptr<U> &b) noexcept {
    return !(a < b);
}

template <class Char, class Traits, class T>
std::basic_ostream<Char, Traits> &operator<<(std::basic_ostream<Char, Traits> &out,
                                             const rc_ptr<T> &pointer) {
    return out << static_cast<const void *>(pointer.get());
}

// A pointer from `this`, with no base class to inherit. It works in a constructor too, and in a
// destructor until that returns.
template <class T>
rc_ptr<T> rc_from(T *part) noexcept {
    return rc_ptr<T>::retain(part);
}

template <class T, class U>
rc_ptr<T> static_pointer_cast(const rc_ptr<U> &from) noexcept {
    return rc_ptr<T>::adopt(tm_rc_retain(from.object()), static_cast<T *>(from.get()));
}
template <class T, class U>
rc_ptr<T> const_pointer_cast(const rc_ptr<U> &from) noexcept {
    return rc_ptr<T>::adopt(tm_rc_retain(from.object()), const_cast<T *>(from.get()));
}
template <class T, class U>
rc_ptr<T> reinterpret_pointer_cast(const rc_ptr<U> &from) noexcept {
    return rc_ptr<T>::adopt(tm_rc_retain(from.object()), reinterpret_cast<T *>(from.get()));
}
template <class T, class U>
rc_ptr<T> dynamic_pointer_cast(const rc_ptr<U> &from) noexcept {
    T *part = dynamic_cast<T *>(from.get());
    return part ? rc_ptr<T>::adopt(tm_rc_retain(from.object()), part) : nullptr;
}

// tm_rc_share(). Unlike those of std::shared_ptr, counts are not atomic until then. It follows only
// the fields that a class lists (see make_rc), and only once the constructor has returned.
template <class T>
void share(const rc_ptr<T> &pointer) {
    if (tm_rc_share(pointer.object()) != 0)
        throw std::bad_alloc();
}

// A weak reference to a counted object, or none. It is as large as two pointers.
template <class T>
class weak_rc_ptr {
  public:
    using element_type = T;

    weak_rc_ptr() noexcept = default;
    template <class U, detail::if_converts<U, T> = 0>
    weak_rc_ptr(const rc_ptr<U> &strong) noexcept
        : weak_(tm_rc_weak_new(strong.object())), part_(strong.get()) {}
    weak_rc_ptr(const weak_rc_ptr &other) noexcept
        : weak_(tm_rc_weak_retain(other.weak_)), part_(other.part_) {}
    weak_rc_ptr(weak_rc_ptr &&other) noexcept { swap(other); }
    // Only a live object can say where its virtual bases are.
    template <class U, detail::if_converts<U, T> = 0>
    weak_rc_ptr(const weak_rc_ptr<U> &other) noexcept
        : weak_(tm_rc_weak_retain(other.weak_)), part_(other.lock().get()) {}
    ~weak_rc_ptr() { tm_rc_weak_release(weak_); }

    weak_rc_ptr &operator=(weak_rc_ptr other) noexcept {
        swap(other);
        return *this;
    }

    rc_ptr<T> lock() const noexcept {
        void *alive = tm_rc_weak_upgrade(weak_);
        return alive ? rc_ptr<T>::adopt(alive, part_) : nullptr;
    }
    bool expired() const noexcept { return !lock(); }
    std::size_t use_count() const noexcept {
        rc_ptr<T> strong = lock();
        std::size_t count = strong.use_count();
        return count - (strong && count != SIZE_MAX);
    }
    void reset() noexcept { *this = weak_rc_ptr(); }
    void swap(weak_rc_ptr &other) noexcept {
        std::swap(weak_, other.weak_);
        std::swap(part_, other.part_);
    }
    friend void swap(weak_rc_ptr &a, weak_rc_ptr &b) noexcept { a.swap(b); }

    // The object's address, dead or alive: only for comparing.
    const void *object() const noexcept { return weak_; }
    template <class Pointer>
    bool owner_before(const Pointer &other) const noexcept {
        return std::less<const void *>()(object(), other.object());
    }

  private:
    template <class>
    friend class weak_rc_ptr;

    tm_rc_weak *weak_ = nullptr;
    T *part_ = nullptr;
};

template <class T>
weak_rc_ptr(rc_ptr<T>) -> weak_rc_ptr<T>;

// Orders strong and weak pointers by their objects, for the keys of a std::set or std::map.
struct owner_less {
    using is_transparent = void;
    template <class A, class B>
    bool operator()(const A &a, const B &b) const noexcept {
        return a.owner_before(b);
    }
};

} // namespace tmmalloc

template <class T>
struct std::hash<tmmalloc::rc_ptr<T>> {
    std::size_t operator()(const tmmalloc::rc_ptr<T> &pointer) const noexcept {
        return std::hash<T *>()(pointer.get());
    }
};

#endif
