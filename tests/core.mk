# The tests of the pool and the heap.

unit_tests += tests/unit/test_pool tests/unit/test_parts tests/unit/test_heap \
	tests/unit/test_giving_back tests/unit/test_no_waiting

unit_tests += tests/unit/test_bounds
tests_unit_test_bounds_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_bounds_LDADD = $(DEBUG_LIBS)

# Binding a function at its first call would count as a page fault.
unit_tests += tests/unit/test_real_time
tests_unit_test_real_time_LDFLAGS = -Wl,-z,now

unit_tests += tests/unit/test_soak
SOAK_SECONDS = 1200
torture_targets += torture-soak
.PHONY: torture-soak
torture-soak: tests/unit/test_soak
	TM_SOAK_SECONDS=$(SOAK_SECONDS) tests/unit/test_soak
