# `make bench-lifetime`: regions, object pools and epochs beside their peers.

# A rule of its own, so that configure needs no C++ compiler. The peers run on the C library's malloc.
CLEANFILES += bench/lifetime/lifetime
bench/lifetime/lifetime: bench/lifetime/lifetime.cc libtmmalloc_core.la
	@$(MKDIR_P) bench/lifetime
	$(AM_V_GEN)$(CXX) -std=c++17 -O2 -Wall -Wextra $(CXXFLAGS) -I$(srcdir)/include -o $@ \
	    $(srcdir)/bench/lifetime/lifetime.cc -L.libs -Wl,-rpath,'$(abs_builddir)/.libs' \
	    -ltmmalloc_core -lbenchmark -lurcu-memb -pthread

.PHONY: bench-lifetime
bench-lifetime: bench/lifetime/lifetime
	@$(BENCH_INTERPRETER) -B $(srcdir)/bench/lifetime/ratios.py bench/lifetime/lifetime
