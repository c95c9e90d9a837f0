# The model checks and the other platforms in full. `make check` runs a slice of each.

.PHONY: torture-spin torture-platforms
torture_targets += torture-spin torture-platforms

torture-spin:
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_spin.py $(PYTEST_FLAGS)

torture-platforms:
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_platforms.py $(PYTEST_FLAGS)
