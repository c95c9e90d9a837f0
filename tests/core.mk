# The tests of the pool and the heap.

unit_tests += tests/unit/test_pool tests/unit/test_parts tests/unit/test_heap \
	tests/unit/test_giving_back tests/unit/test_no_waiting tests/unit/test_real_time

unit_tests += tests/unit/test_bounds
tests_unit_test_bounds_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_bounds_LDADD = $(DEBUG_LIBS)

unit_tests += tests/unit/test_caches tests/unit/test_misuse tests/unit/test_settings \
	tests/unit/test_rc_corners

unit_tests += tests/unit/test_faults tests/unit/test_soak
tests_unit_test_faults_LDFLAGS = -Wl,--wrap=tm_os_kernel -Wl,--whole-archive,.libs/libcore.a,--no-whole-archive
tests_unit_test_faults_LDADD = -lcmocka
tests_unit_test_faults_DEPENDENCIES = libcore.la

unit_tests += tests/unit/test_purging
tests_unit_test_purging_LDFLAGS = $(tests_unit_test_faults_LDFLAGS)
tests_unit_test_purging_LDADD = -lcmocka
tests_unit_test_purging_DEPENDENCIES = libcore.la

unit_tests += tests/unit/test_headroom
tests_unit_test_headroom_LDFLAGS = -Wl,--wrap=tm_os_sleep_us $(tests_unit_test_faults_LDFLAGS)
tests_unit_test_headroom_LDADD = -lcmocka
tests_unit_test_headroom_DEPENDENCIES = libcore.la

torture_targets += torture-headroom
.PHONY: torture-headroom
torture-headroom: all
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_headroom.py $(PYTEST_FLAGS)

# The long runs. FUZZ_SECONDS is for each of the four targets.
FAULT_SEEDS = 100
FUZZ_SECONDS = 300
SOAK_SECONDS = 1200
torture_targets += torture-faults torture-fuzz torture-soak
.PHONY: torture-faults torture-fuzz torture-soak
torture-faults: tests/unit/test_faults
	TM_FAULT_SEEDS=$(FAULT_SEEDS) tests/unit/test_faults
torture-fuzz:
	TM_FUZZ_SECONDS=$(FUZZ_SECONDS) $(RUN_PYTEST) -s $(srcdir)/tests/test_fuzz.py
torture-soak: tests/unit/test_soak
	TM_SOAK_SECONDS=$(SOAK_SECONDS) tests/unit/test_soak
