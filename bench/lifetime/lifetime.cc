// lifetime.cc: regions, object pools and epochs beside their peers, each in its inline form.
// `make bench-lifetime` runs it, and ratios.py compares the families.
#define _LGPL_SOURCE // has liburcu inline its read side
#include <urcu/urcu-memb.h>

#include <tmmalloc/epoch.h>
#include <tmmalloc/object_pool.h>
#include <tmmalloc/region.h>

#include <algorithm>
#include <benchmark/benchmark.h>
#include <cstdlib>
#include <memory_resource>
#include <obstack.h>
#include <random>
#include <vector>

#define obstack_chunk_alloc malloc
#define obstack_chunk_free free

namespace {

// Checks a block and writes to it. The compiler must assume that any memory may have changed.
void *used(void *block) {
    if (!block)
        abort();
    *static_cast<char *>(block) = 1;
    benchmark::DoNotOptimize(block);
    benchmark::ClobberMemory();
    return block;
}

// Regions -----------------------------------------------------------------------------------------

struct tmmalloc_region {
    tm_region *region = tm_region_create();
    ~tmmalloc_region() { tm_region_destroy(region); }
    void *alloc(size_t size) { return tm_region_alloc(region, size); }
    void reset() { tm_region_reset(region); }
};

// The peers give their memory back at a reset. These two have a first chunk that holds any frame.
constexpr size_t ROOMY = 16 << 20;

template <int chunk_size>
struct glibc_obstack {
    obstack stack{};
    void *first;
    glibc_obstack() {
        obstack_begin(&stack, chunk_size);
        first = alloc(0);
    }
    ~glibc_obstack() { obstack_free(&stack, nullptr); }
    void *alloc(size_t size) { return obstack_alloc(&stack, static_cast<int>(size)); }
    void reset() { obstack_free(&stack, first); }
};
using obstack_default = glibc_obstack<0>;
using obstack_roomy = glibc_obstack<ROOMY>;

struct pmr_default {
    std::pmr::monotonic_buffer_resource resource;
    void *alloc(size_t size) { return resource.allocate(size); }
    void reset() { resource.release(); }
};

struct pmr_roomy {
    std::vector<char> buffer = std::vector<char>(ROOMY);
    std::pmr::monotonic_buffer_resource resource{buffer.data(), ROOMY};
    void *alloc(size_t size) { return resource.allocate(size); }
    void reset() { resource.release(); }
};

// A frame allocates so many blocks of 8 to 128 bytes, and resets. One operation is a block.
template <class Region>
void frames(benchmark::State &state) {
    std::vector<unsigned char> sizes(static_cast<size_t>(state.range(0)));
    std::minstd_rand random(1); // NOLINT(cert-msc32-c,cert-msc51-cpp): the same for each peer
    for (auto &size : sizes)
        size = static_cast<unsigned char>(8 + random() % 121);
    Region region;
    while (state.KeepRunningBatch(state.range(0))) {
        for (size_t size : sizes)
            used(region.alloc(size));
        region.reset();
    }
}

// Object pools ------------------------------------------------------------------------------------

constexpr size_t OBJECT = 48;

struct tmmalloc_pool {
    tm_object_pool *pool = tm_object_pool_create(nullptr, OBJECT, 16, 0);
    ~tmmalloc_pool() { tm_object_pool_destroy(pool); }
    void *alloc() { return tm_object_pool_alloc(pool); }
    void free(void *object) { tm_object_pool_free(pool, object); }
};

struct pmr_pool {
    std::pmr::unsynchronized_pool_resource resource;
    void *alloc() { return resource.allocate(OBJECT); }
    void free(void *object) { resource.deallocate(object, OBJECT); }
};

// Takes so many objects, and gives them back in a random order. One operation is an object.
template <class Pool>
void batches(benchmark::State &state) {
    std::vector<void *> objects(static_cast<size_t>(state.range(0)));
    std::vector<void **> order;
    order.reserve(objects.size());
    for (auto &object : objects)
        order.push_back(&object);
    // NOLINTNEXTLINE(cert-msc32-c,cert-msc51-cpp): the same for each peer
    std::shuffle(order.begin(), order.end(), std::minstd_rand(1));
    Pool pool;
    while (state.KeepRunningBatch(state.range(0))) {
        for (auto &object : objects)
            object = used(pool.alloc());
        for (void **object : order)
            pool.free(*object);
    }
}

// Epochs ------------------------------------------------------------------------------------------

struct tmmalloc_reader {
    void enter() { tm_epoch_enter(); }
    void leave() { tm_epoch_leave(); }
};

struct urcu_memb {
    urcu_memb() { urcu_memb_register_thread(); }
    ~urcu_memb() { urcu_memb_unregister_thread(); }
    void enter() { urcu_memb_read_lock(); }
    void leave() { urcu_memb_read_unlock(); }
};

// One operation enters, reads a pointer and leaves, within so many other sections.
template <class Reader>
void sections(benchmark::State &state) {
    static void *shared;
    Reader reader;
    for (int i = 0; i < state.range(0); i++)
        reader.enter();
    while (state.KeepRunningBatch(1000))
        for (int i = 0; i < 1000; i++) {
            reader.enter();
            benchmark::DoNotOptimize(__atomic_load_n(&shared, __ATOMIC_ACQUIRE));
            reader.leave();
        }
    for (int i = 0; i < state.range(0); i++)
        reader.leave();
}

void counts(benchmark::internal::Benchmark *family) { family->Arg(100)->Arg(10000)->Arg(100000); }

} // namespace

// NOLINTBEGIN(cert-err58-cpp)
BENCHMARK(frames<tmmalloc_region>)->Apply(counts);
BENCHMARK(frames<obstack_default>)->Apply(counts);
BENCHMARK(frames<obstack_roomy>)->Apply(counts);
BENCHMARK(frames<pmr_default>)->Apply(counts);
BENCHMARK(frames<pmr_roomy>)->Apply(counts);
BENCHMARK(batches<tmmalloc_pool>)->Apply(counts);
BENCHMARK(batches<pmr_pool>)->Apply(counts);
BENCHMARK(sections<tmmalloc_reader>)->Arg(0)->Arg(1);
BENCHMARK(sections<urcu_memb>)->Arg(0)->Arg(1);
// NOLINTEND(cert-err58-cpp)

BENCHMARK_MAIN();
