// Input for the compiler: ordinary use of the standard containers, instantiated SIZE times.
#include <algorithm>
#include <map>
#include <memory>
#include <string>
#include <vector>

#ifndef SIZE
#define SIZE 1
#endif

template <int N>
struct Entry {
    std::string name;
    long amount;
};

template <int N>
long balance(const std::vector<std::string> &names) {
    std::map<std::string, std::shared_ptr<Entry<N>>> by_name;
    for (const auto &name : names)
        by_name[name] = std::make_shared<Entry<N>>(Entry<N>{name, N});
    std::vector<Entry<N>> entries;
    entries.reserve(by_name.size());
    for (const auto &pair : by_name)
        entries.push_back(*pair.second);
    std::sort(entries.begin(), entries.end(), [](auto &a, auto &b) { return a.amount < b.amount; });
    if constexpr (N > 1)
        return entries.front().amount + balance<N - 1>(names);
    return entries.front().amount;
}

template long balance<SIZE>(const std::vector<std::string> &);
