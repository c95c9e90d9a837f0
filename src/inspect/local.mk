# Statistics, the walk, profiles, leak reports and the checking mode.

pkginclude_HEADERS += include/tmmalloc/inspect.h
core_sources += src/heap/walk.c src/heap/verify.c src/inspect/inspect.c
unit_tests += tests/unit/test_walk
