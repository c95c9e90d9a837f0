# Counted objects, from the bottom up.

pkginclude_HEADERS += include/tmmalloc/rc.h
core_sources += src/heap/counted_walk.c
core_sources += src/rc/shape.c src/rc/check.c src/rc/memory.c src/rc/count.c src/rc/holds.c \
	src/rc/share.c src/rc/cascade.c src/rc/release.c src/rc/handover.c src/rc/new.c \
	src/rc/graph.c src/rc/cycles.c src/rc/report.c

unit_tests += tests/unit/test_rc tests/unit/test_rc_model tests/unit/test_rc_threads
tests_unit_test_rc_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_rc_LDADD = $(DEBUG_LIBS)
tests_unit_test_rc_threads_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_rc_threads_LDADD = $(DEBUG_LIBS)
