# `make check` runs the cmocka programs in $(unit_tests), then every tests/test_*.py.

# A unit test links the core statically, so it can call internal functions too.
LDADD = libtmmalloc_core.a -lcmocka

# The core again, with step counters and internal assertions. A test that wants them says:
#     tests_unit_NAME_CPPFLAGS = $(DEBUG_CPPFLAGS)
#     tests_unit_NAME_LDADD = $(DEBUG_LIBS)
DEBUG_CPPFLAGS = $(AM_CPPFLAGS) -DTM_COUNT_STEPS -DTM_DEBUG
DEBUG_LIBS = tmmalloc_debug.o -lcmocka
EXTRA_LIBRARIES = libdebug.a
libdebug_a_SOURCES = $(core_sources)
libdebug_a_CPPFLAGS = $(DEBUG_CPPFLAGS)
libdebug_a_CFLAGS = $(LIBRARY_CFLAGS)
CLEANFILES += libdebug.a
tmmalloc_debug.o: libdebug.a
	$(AM_V_GEN)$(MERGE) libdebug.a

PYTEST = /usr/bin/python3 -B -m pytest
RUN_PYTEST = TM_BUILD_DIR='$(abs_builddir)' CC='$(CC)' $(PYTEST)
EXTRA_DIST += bootstrap tests/lint tests/run-unit tests/pytest.ini

.PHONY: check-unit check-programs torture-real-programs lint
check-local: check-unit check-programs

check-unit: $(unit_tests)
	@$(srcdir)/tests/run-unit $(unit_tests)

# PYTEST_FLAGS='-k fork' selects tests.
check-programs: all
	@$(RUN_PYTEST) $(srcdir)/tests $(PYTEST_FLAGS)

torture_targets += torture-real-programs
torture-real-programs: all
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_real_programs.py

# FILES='src/os/text.c' selects files.
lint:
	@$(srcdir)/tests/lint $(FILES) -- $(DEFINES) $(command_defines) $(COMMON_CFLAGS)
