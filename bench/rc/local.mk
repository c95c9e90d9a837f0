# The programs of the suite's sections on counted objects.

EXTRA_PROGRAMS += bench/rc/by_hand bench/rc/tm_rc bench/rc/drop
bench_rc_by_hand_LDADD = -lm
bench_rc_tm_rc_LDADD = libtmmalloc_core.la -lm
bench_rc_tm_rc_LDFLAGS = -no-install
bench_rc_drop_LDADD = libtmmalloc_core.la
bench_rc_drop_LDFLAGS = -no-install -Wl,-z,now

CLEANFILES += bench/rc/shared_ptr
bench/rc/shared_ptr: bench/rc/shared_ptr.cc bench/rc/classic.h bench/workloads/common.h
	@$(MKDIR_P) bench/rc
	$(AM_V_GEN)$(CXX) -O2 -Wall -Wextra $(CXXFLAGS) -o $@ $(srcdir)/bench/rc/shared_ptr.cc

bench_rc_programs = bench/rc/by_hand bench/rc/tm_rc bench/rc/drop bench/rc/shared_ptr

# `make bench-pauses`: cycle collection beside CPython's, and destruction on a queue.
PAUSES_SCALE = 1
EXTRA_PROGRAMS += bench/rc/cycles
bench_rc_cycles_LDADD = libtmmalloc_core.la
bench_rc_cycles_LDFLAGS = -no-install -Wl,-z,now

CLEANFILES += bench/rc/defer
bench/rc/defer: bench/rc/defer.cc libtmmalloc.la $(cxxinclude_HEADERS)
	@$(MKDIR_P) bench/rc
	$(AM_V_GEN)$(CXX) -std=c++17 -O2 -Wall -Wextra $(CXXFLAGS) -I$(srcdir)/include -o $@ \
	    $(srcdir)/bench/rc/defer.cc -L.libs -Wl,-rpath,'$(abs_builddir)/.libs' -ltmmalloc \
	    -Wl,-z,now -pthread

.PHONY: bench-pauses
bench-pauses: bench/rc/cycles bench/rc/defer
	@for graph in tree random; do \
	    echo "$$graph, tmmalloc" && bench/rc/cycles $$graph $(PAUSES_SCALE) && \
	    echo "$$graph, CPython" && \
	    $(BENCH_INTERPRETER) -B $(srcdir)/bench/rc/cycles.py $$graph $(PAUSES_SCALE) || exit; \
	done
	@for value in map list; do echo $$value && bench/rc/defer $$value $(PAUSES_SCALE) || exit; done
