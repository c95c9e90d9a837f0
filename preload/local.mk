# libtmmalloc: the core plus the interposer.

noinst_LTLIBRARIES += libmalloc.la libnew.la
libmalloc_la_SOURCES = preload/malloc.c preload/foreign.c preload/info.c preload/tuning.c \
	preload/deep_bind.c preload/loaded.c src/os/probe.c
libmalloc_la_CFLAGS = $(LIBRARY_CFLAGS)
# A C++ exception passes through these frames. Tail calls let a failed new see who called it.
libnew_la_SOURCES = preload/new.c
libnew_la_CFLAGS = $(LIBRARY_CFLAGS) -fexceptions -foptimize-sibling-calls

noinst_LTLIBRARIES += libtmmalloc.la
libtmmalloc_la_SOURCES = preload/cxx_shared.c
libtmmalloc_la_CFLAGS = $(libnew_la_CFLAGS)
libtmmalloc_la_LIBADD = libmalloc.la libnew.la libcore.la
libtmmalloc_la_LDFLAGS = $(SHARED_LDFLAGS)
EXTRA_libtmmalloc_la_DEPENDENCIES = $(linker_inputs)

# malloc's family is one object, so that a static program never needs a part of libc's. The
# operators are another, so that only a C++ program needs the C++ runtime.
tmmalloc_malloc.o: libmalloc.la
	$(AM_V_GEN)$(MERGE) .libs/libmalloc.a
tmmalloc_new.o: libnew.la libcxx_static.la
	$(AM_V_GEN)$(MERGE) .libs/libnew.a .libs/libcxx_static.a

noinst_LTLIBRARIES += libcxx_static.la
libcxx_static_la_SOURCES = preload/cxx_static.c
libcxx_static_la_CFLAGS = $(libnew_la_CFLAGS)

lib_LIBRARIES += libtmmalloc.a
libtmmalloc_a_SOURCES =
libtmmalloc_a_LIBADD = tmmalloc_malloc.o tmmalloc_new.o tmmalloc_core.o
