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
