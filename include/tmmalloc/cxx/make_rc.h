// make_rc.h: counted objects of C++ classes. Include <tmmalloc/cxx.h>.
#ifndef TMMALLOC_CXX_MAKE_RC_H
#define TMMALLOC_CXX_MAKE_RC_H

#include <tmmalloc/cxx/rc_ptr.h>

#include <cstring>
#include <iterator>
#include <tuple>
#include <typeinfo>

namespace tmmalloc {

namespace detail {

// The pointer in a container's element.
template <class T>
const rc_ptr<T> &pointer_in(const rc_ptr<T> &pointer) noexcept {
    return pointer;
}
template <class Key, class T>
const rc_ptr<T> &pointer_in(const std::pair<Key, rc_ptr<T>> &entry) noexcept {
    return entry.second;
}

// Any field as a range: a single pointer is one of one element.
template <class T>
std::pair<const rc_ptr<T> *, const rc_ptr<T> *> range_of(const rc_ptr<T> &pointer) noexcept {
    return {&pointer, &pointer + 1};
}
template <class Container>
auto range_of(const Container &container) noexcept
    -> std::pair<decltype(std::begin(container)), decltype(std::end(container))> {
    return {std::begin(container), std::end(container)};
}

template <class Field>
using iterator_of = decltype(range_of(std::declval<Field>()).first);

template <class Field>
inline constexpr bool is_indexed =
    std::is_base_of_v<std::random_access_iterator_tag,
                      typename std::iterator_traits<iterator_of<Field>>::iterator_category>;

// A field's next reference. place is 0 at first. It is an index, or an iterator where one fits.
template <class Field>
bool next_in(const Field &field, std::size_t &place, void **ref) noexcept {
    using iterator = iterator_of<const Field &>;
    auto [at, end] = range_of(field);
    if constexpr (is_indexed<const Field &>) {
        if (place >= static_cast<std::size_t>(end - at))
            return false;
        at += static_cast<std::ptrdiff_t>(place++);
    } else if constexpr (std::is_trivially_copyable_v<iterator> && sizeof at == sizeof place) {
        if (place) {
            std::memcpy(static_cast<void *>(&at), &place, sizeof at);
            ++at;
        }
        if (at == end)
            return false;
        std::memcpy(&place, &at, sizeof at);
    } else {
        std::advance(at, place++);
        if (at == end)
            return false;
    }
    *ref = pointer_in(*at).object();
    return true;
}

// No destructor may meet an object of its own dead cycle, which may have been destroyed already.
template <class Field>
void cut_from_cycle(const Field &field) noexcept {
    for (auto [at, end] = range_of(field); at != end; ++at) {
        auto &pointer = pointer_in(*at);
        void *object = pointer.object();
        if (object && __atomic_load_n(tm_rc_count_word(object), __ATOMIC_RELAXED) <= 0 &&
            !tm_rc_count(object))
            const_cast<std::decay_t<decltype(pointer)> &>(pointer).reset();
    }
}

template <class T, class = void>
inline constexpr bool lists_fields = false;
template <class T>
inline constexpr bool lists_fields<T, std::void_t<decltype(std::declval<T &>().rc_fields())>> =
    true;

template <class T, class = void>
inline constexpr std::size_t flags_of = TM_RC_WEAK;
template <class T>
inline constexpr std::size_t flags_of<T, std::void_t<decltype(T::rc_flags)>> = T::rc_flags;

template <class Tuple>
struct fields;
template <class... Fields>
struct fields<std::tuple<Fields...>> {
    static_assert((std::is_lvalue_reference_v<Fields> && ...), "rc_fields() returns a std::tie()");
    static constexpr bool resumable = (is_indexed<Fields> && ...);

    // cursor[0] is the field, and cursor[1] the place in it.
    static bool next(const std::tuple<Fields...> &all, std::size_t *cursor, void **ref) noexcept {
        std::size_t index = 0;
        [[maybe_unused]] auto try_field = [&](const auto &field) {
            if (index++ != cursor[0])
                return false;
            if (next_in(field, cursor[1], ref))
                return true;
            cursor[0]++;
            cursor[1] = 0;
            return false;
        };
        return std::apply([&](const auto &...each) { return (try_field(each) || ...); }, all);
    }

    // Counted twice, a reference would hide one from outside.
    static bool check(const std::tuple<Fields...> &all) noexcept {
        std::apply(
            [](const auto &...each) {
                [[maybe_unused]] auto times = [&](const void *field) {
                    return ((field == static_cast<const void *>(&each)) + ... + 0);
                };
                if (((times(&each) > 1) || ...))
                    stop("rc_fields() lists a field twice");
            },
            all);
        return true;
    }
};

template <class T>
using fields_of = fields<decltype(std::declval<T &>().rc_fields())>;

// With has_flag, a byte after the T says that its constructor has returned.
template <class T, bool has_flag>
struct counted {
    static bool is_made(void *object) noexcept {
        return !has_flag || static_cast<char *>(object)[sizeof(T)];
    }

    static void close(void *object) noexcept {
        if (!is_made(object))
            return;
        T *made = static_cast<T *>(object);
        if constexpr (lists_fields<T>)
            std::apply([](const auto &...each) { (cut_from_cycle(each), ...); }, made->rc_fields());
        made->~T();
    }

    static bool next_ref(void *object, std::size_t *cursor, void **ref) noexcept {
        return is_made(object) &&
               fields_of<T>::next(static_cast<T *>(object)->rc_fields(), cursor, ref);
    }

    static tm_rc_type describe() noexcept {
        static_assert(!(flags_of<T> & ~std::size_t(TM_RC_WEAK | TM_RC_ACYCLIC)),
                      "rc_flags takes TM_RC_WEAK and TM_RC_ACYCLIC");
        tm_rc_type type;
#ifdef __cpp_rtti
        type.name = typeid(T).name();
#else
        type.name = "C++ object";
#endif
        type.size = sizeof(T) + has_flag;
        type.alignment = alignof(T) > 8 ? alignof(T) : 0;
        type.flags = flags_of<T>;
        if constexpr (!std::is_trivially_destructible_v<T>) {
            type.close = close;
            type.flags |= TM_RC_DESTRUCTOR;
        }
        if constexpr (lists_fields<T> && !std::is_trivially_destructible_v<T>) {
            type.next_ref = next_ref;
            type.flags |= fields_of<T>::resumable ? TM_RC_RESUMABLE : 0;
        }
        return type;
    }

    static tm_rc_type *type() noexcept {
        static tm_rc_type described = describe();
        return &described;
    }
};

} // namespace detail

// Construct a counted T, whose close is its destructor.
//
// Members end in C++'s order: an object that an rc_ptr member held last is destroyed before the
// members declared earlier are. Yet chains of any length take a fixed amount of stack, because
// there is one exception. An object that is let go of within a destructor of its own class waits
// until that has returned, once the nesting has taken 16 KiB of stack (some 100 levels), or the
// thread's budget or the steps of a drain are used up. Such an object must not need its owner.
//
// For tm_rc_share() and cycle collection to see a class's pointers, it lists them, each once:
//
//     auto rc_fields() { return std::tie(parent, children); }     // public, after the fields
//
// A field is an rc_ptr, or a container or array of them, or a map to them. One that is not listed
// counts as a reference from outside. When a cycle is collected, the listed pointers into it are
// null by the time a destructor runs.
//
// `static constexpr size_t rc_flags = ...;` in a class replaces the default of TM_RC_WEAK. Without
// that flag an object is 8 bytes smaller and quicker to make. TM_RC_ACYCLIC may be given too.
template <class T, class... Arguments>
rc_ptr<T> make_rc(Arguments &&...arguments) {
    using plain = std::remove_cv_t<T>;
    constexpr bool has_flag =
        !std::is_trivially_destructible_v<T> &&
        (detail::lists_fields<plain> || !std::is_nothrow_constructible_v<T, Arguments...>);
    void *object = detail::or_throw(tm_rc_new(detail::counted<plain, has_flag>::type()));
    auto memory = rc_ptr<void>::adopt(object, object);
    plain *made = ::new (object) plain(std::forward<Arguments>(arguments)...);
    if constexpr (has_flag)
        static_cast<char *>(object)[sizeof(T)] = 1;
    if constexpr (detail::lists_fields<plain>) {
        [[maybe_unused]] static bool checked = detail::fields_of<plain>::check(made->rc_fields());
    }
    return rc_ptr<T>::adopt(memory.detach(), made);
}

} // namespace tmmalloc

#endif
