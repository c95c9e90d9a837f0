# `make bench`: see docs/benchmarks.md. BENCH_FLAGS=--help lists the flags.

bench_workloads = bench/workloads/speed bench/workloads/latency bench/workloads/footprint \
	bench/workloads/threads bench/workloads/grid bench/workloads/holding bench/workloads/sweep \
	bench/workloads/locality
EXTRA_PROGRAMS += bench/workloads/speed bench/workloads/latency bench/workloads/footprint \
	bench/workloads/threads bench/workloads/grid bench/workloads/holding bench/workloads/sweep \
	bench/workloads/locality bench/micro/micro

# The workloads link no allocator. latency binds at start-up, so no timed call pays for that.
bench_workloads_speed_LDADD =
bench_workloads_latency_LDADD =
bench_workloads_latency_LDFLAGS = -Wl,-z,now
bench_workloads_footprint_LDADD =
bench_workloads_threads_LDADD =
bench_workloads_grid_LDADD =
bench_workloads_holding_LDADD =
bench_workloads_sweep_LDADD =
bench_workloads_locality_LDADD =

# The shim has a rule of its own, so that configure needs no C++ compiler.
bench_micro_micro_LDADD = bench/micro/shim.o libtmmalloc_core.la -lbenchmark -lstdc++
bench_micro_micro_LDFLAGS = -no-install
CLEANFILES += bench/micro/shim.o
bench/micro/shim.o: bench/micro/shim.cc bench/micro/shim.h
	@$(MKDIR_P) bench/micro
	$(AM_V_GEN)$(CXX) -O2 -Wall -Wextra $(CXXFLAGS) -c -o $@ $(srcdir)/bench/micro/shim.cc

EXTRA_DIST += bench/programs/orders.sql bench/programs/markup.lua bench/programs/events.jq \
	bench/programs/redis.sh

# Debian's matplotlib is installed for this Python.
BENCH_INTERPRETER = /usr/bin/python3

.PHONY: bench bench-manual bench-programs
bench-programs: all $(bench_rc_programs) $(bench_workloads) bench/micro/micro

RUN_SUITE = PYTHONPATH='$(abs_srcdir)/contrib/command' $(BENCH_INTERPRETER) -B $(srcdir)/bench/suite.py
bench: bench-programs
	@$(RUN_SUITE) $(BENCH_FLAGS)

bench-manual:
	@$(RUN_SUITE) --report-only --manual='$(srcdir)' $(BENCH_FLAGS) >/dev/null

include bench/lifetime/local.mk
