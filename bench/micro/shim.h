/* shim.h: as much of Google Benchmark as a C file needs. The shim supplies main(). */
#ifndef TM_BENCH_SHIM_H
#define TM_BENCH_SHIM_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

struct bench_state;

/* Sets up, does as many operations as bench_start() returns, calls bench_stop(), and cleans up. */
typedef void bench_body(struct bench_state *state, size_t argument);

/* Register body as name/argument. It runs in that many threads at once, and its time is the
 * elapsed time divided by the operations of all threads. */
void bench_add(const char *name, bench_body *body, size_t argument, int threads);

/* Start the clock, wait for the other threads, and return this thread's number of operations. */
size_t bench_start(struct bench_state *state);

/* Wait for the other threads, and stop the clock. */
void bench_stop(struct bench_state *state);

/* This thread's number, from 0. */
int bench_thread(const struct bench_state *state);

/* The C side defines this, to call bench_add(). */
void bench_add_all(void);

#ifdef __cplusplus
}
#endif

#endif
