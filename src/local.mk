# The layers up to the process heap.

core_sources += src/os/text.c src/options/options.c src/options/parse.c src/options/pattern.c
unit_tests += tests/unit/test_text tests/unit/test_options

pkginclude_HEADERS += include/tmmalloc/pool.h
core_sources += src/pool/tlsf.c src/pool/pool.c src/os/os.c

core_sources += src/os/kernel.c src/base/handoff.c

# The heap, from the bottom up.
core_sources += src/heap/pages/map.c src/heap/pages/stock.c src/heap/pages/account.c \
	src/heap/pages/headroom.c src/heap/pages/source.c src/heap/pages/bitmaps.c \
	src/heap/pages/segment.c src/heap/pages/huge.c
core_sources += src/heap/arena/classes.c src/heap/arena/blocks.c src/heap/arena/slab.c \
	src/heap/arena/arena.c src/heap/arena/identify.c src/heap/arena/heap.c src/heap/arena/purge.c
core_sources += src/heap/cache/depot.c src/heap/cache/magazine.c src/heap/cache/cache.c
core_sources += src/heap/hooks.c src/heap/reserve.c src/heap/start.c src/heap/thread.c \
	src/heap/chores.c src/heap/alloc.c src/heap/malloc.c src/heap/control.c src/heap/background.c \
	src/heap/arena/park.c

# Seldom used, and so linked after the heap, whose code then lies in fewer pages.
core_sources += src/os/file.c src/os/proc.c src/os/daemon.c
