// shim.cc: shim.h on Google Benchmark. The timed loop stays in C, so the shim adds nothing to it.
#include "shim.h"

#include <benchmark/benchmark.h>
#include <pthread.h>

struct bench_state {
    benchmark::State &run;
};

// The library averages each thread's own clock. With more threads than cores, that is the elapsed
// time only if every clock runs while any thread works: hence a barrier inside the timed span.
static pthread_barrier_t everyone;

void bench_add(const char *name, bench_body *body, size_t argument, int threads) {
    auto call = [body, argument](benchmark::State &run) {
        bench_state state{run};
        body(&state, argument);
    };
    // NOLINTNEXTLINE(clang-analyzer-cplusplus.NewDeleteLeaks): the library's registry owns it
    benchmark::RegisterBenchmark(name, call)
        ->Arg(static_cast<int64_t>(argument))
        ->Threads(threads)
        ->UseRealTime()
        ->Setup([](const benchmark::State &run) {
            pthread_barrier_init(&everyone, nullptr, static_cast<unsigned>(run.threads()));
        })
        ->Teardown([](const benchmark::State &) { pthread_barrier_destroy(&everyone); });
}

size_t bench_start(bench_state *state) {
    state->run.KeepRunningBatch(state->run.max_iterations); // claims every iteration at once
    pthread_barrier_wait(&everyone);
    return static_cast<size_t>(state->run.max_iterations);
}

void bench_stop(bench_state *state) {
    pthread_barrier_wait(&everyone);
    state->run.KeepRunning(); // finds none left
}

int bench_thread(const bench_state *state) { return state->run.thread_index(); }

int main(int argc, char **argv) {
    benchmark::Initialize(&argc, argv);
    if (benchmark::ReportUnrecognizedArguments(argc, argv))
        return 1;
    bench_add_all();
    benchmark::RunSpecifiedBenchmarks();
    benchmark::Shutdown();
    return 0;
}
