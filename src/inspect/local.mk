# Statistics, the walk, profiles, leak reports and the checking mode.

pkginclude_HEADERS += include/tmmalloc/inspect.h include/tmmalloc/stats.h
core_sources += src/heap/arena/walk.c src/heap/arena/verify.c src/inspect/inspect.c
core_sources += src/os/imports.c src/os/lsan.c src/os/threads.c src/os/tool.c
# From the bottom up: each includes only those before it.
core_sources += src/inspect/out.c src/inspect/vector.c src/inspect/process.c \
	src/inspect/witness.c src/inspect/guards.c src/inspect/modules.c src/inspect/stacks.c \
	src/inspect/symbols.c src/inspect/suppressions.c src/inspect/trailer.c \
	src/inspect/roster.c src/inspect/calls.c \
	src/inspect/figures.c src/inspect/print.c src/inspect/profile.c src/inspect/check.c \
	src/inspect/leaks.c src/inspect/watcher.c src/inspect/watch.c src/inspect/reports.c \
	src/inspect/signals.c src/inspect/session.c
unit_tests += tests/unit/test_walk
EXTRA_DIST += docs/report.png

# More real programs beside Valgrind, and the checking mode under it.
.PHONY: torture-inspect
torture_targets += torture-inspect
torture-inspect: all
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_leaks.py $(srcdir)/tests/test_annotations.py
