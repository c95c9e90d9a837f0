# `make coverage` builds again in coverage/ with gcov's counters, runs the tests of the libraries, and
# reports on src/ and preload/. Failures are ignored: counting breaks the tests of page faults,
# exported symbols and the like. A dump from inside a function can leave a branch's count negative,
# which gcovr takes for a parse error.

COVERAGE_MAKE = $(MAKE) -C coverage CPPFLAGS='-include $(abs_srcdir)/tests/coverage/dump.h'
# These test other things than the libraries, or build their own.
COVERAGE_LEFT_OUT = abi annotations bench compare docs freestanding fuzz install manual platforms \
	real_programs report spin
EXTRA_DIST += tests/coverage/local.mk

.PHONY: coverage
coverage:
	$(MKDIR_P) coverage
	cd coverage && { test -f Makefile || \
	    '$(abs_srcdir)/configure' -q CC='gcc --coverage' CFLAGS='-O1 -fprofile-update=atomic'; }
	find coverage -name '*.gcda' -delete
	+$(COVERAGE_MAKE) all
	+-$(COVERAGE_MAKE) -k check-unit
	+-CXX='g++ --coverage' $(COVERAGE_MAKE) check-programs PYTEST_FLAGS="--tb=no $$( \
	    printf ' --ignore=$(abs_srcdir)/tests/test_%s.py' $(COVERAGE_LEFT_OUT))"
	cd '$(abs_srcdir)' && gcovr --gcov-ignore-parse-errors --filter src/ --filter preload/ \
	    '$(abs_builddir)/coverage/src' '$(abs_builddir)/coverage/preload' \
	    --txt '$(abs_builddir)/coverage/lines.txt'
	@cat coverage/lines.txt
