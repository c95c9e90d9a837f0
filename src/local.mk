# The layers up to the process heap.

core_sources += src/os/text.c src/options/options.c src/options/parse.c src/options/pattern.c
unit_tests += tests/unit/test_text tests/unit/test_options

pkginclude_HEADERS += include/tmmalloc/pool.h
core_sources += src/pool/tlsf.c src/pool/pool.c src/os/os.c

# The heap, from the bottom up.
core_sources += src/heap/classes.c src/heap/map.c src/heap/handoff.c src/heap/stock.c \
	src/heap/source.c src/heap/pages.c src/heap/segment.c src/heap/blocks.c src/heap/slab.c \
	src/heap/huge.c src/heap/arena.c src/heap/purge.c src/heap/heap.c src/heap/cache.c \
	src/heap/hooks.c src/heap/reserve.c src/heap/start.c src/heap/thread.c src/heap/chores.c \
	src/heap/alloc.c src/heap/malloc.c src/heap/control.c

# Seldom used, and so linked after the heap, whose code then lies in fewer pages.
core_sources += src/os/file.c src/os/proc.c src/os/daemon.c
