# Counted objects, from the bottom up.

pkginclude_HEADERS += include/tmmalloc/rc.h
cxxincludedir = $(pkgincludedir)/cxx
cxxinclude_HEADERS = include/tmmalloc/cxx/errors.h include/tmmalloc/cxx/resources.h \
	include/tmmalloc/cxx/rc_ptr.h include/tmmalloc/cxx/make_rc.h include/tmmalloc/cxx/defer.h
core_sources += src/heap/arena/counted_walk.c src/os/resident.c
core_sources += src/rc/index.c src/rc/shape.c src/rc/check.c src/rc/large.c src/rc/memory.c \
	src/rc/count.c src/rc/holds.c src/rc/share.c src/rc/turns.c src/rc/cascade.c \
	src/rc/release.c src/rc/handover.c src/rc/pacing.c src/rc/new.c src/rc/graph.c src/rc/report.c
core_sources += src/rc/cycles/pile.c src/rc/cycles/sweep.c src/rc/cycles/guess.c \
	src/rc/cycles/groups.c src/rc/cycles/burial.c src/rc/cycles/pass.c

unit_tests += tests/unit/test_rc tests/unit/test_rc_model tests/unit/test_rc_threads \
	tests/unit/test_rc_cycles tests/unit/test_rc_together tests/unit/test_rc_mixed
tests_unit_test_rc_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_rc_LDADD = $(DEBUG_LIBS)
tests_unit_test_rc_threads_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_rc_threads_LDADD = $(DEBUG_LIBS)
tests_unit_test_rc_cycles_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_rc_cycles_LDADD = $(DEBUG_LIBS)
tests_unit_test_rc_together_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_rc_together_LDADD = $(DEBUG_LIBS)
