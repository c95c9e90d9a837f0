# Statistics, the walk, profiles, leak reports and the checking mode.

pkginclude_HEADERS += include/tmmalloc/inspect.h include/tmmalloc/stats.h
core_sources += src/heap/walk.c src/heap/verify.c src/inspect/inspect.c
core_sources += src/inspect/out.c src/inspect/figures.c src/inspect/print.c \
	src/inspect/session.c
core_sources += src/inspect/vector.c src/inspect/stacks.c src/inspect/symbols.c \
	src/inspect/watcher.c src/inspect/profile.c src/inspect/check.c src/inspect/leaks.c
unit_tests += tests/unit/test_walk
EXTRA_DIST += docs/report.png

# More real programs beside Valgrind, and the checking mode under it.
.PHONY: torture-inspect
torture_targets += torture-inspect
torture-inspect: all
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_leaks.py $(srcdir)/tests/test_annotations.py
