# The whole build. Each folder adds its own files to the lists below, in its local.mk.
ACLOCAL_AMFLAGS = -I m4

# Sources of both libraries.
core_sources =
# cmocka programs. tests/unit/NAME is built from tests/unit/NAME.c.
unit_tests =
# Targets behind `make torture`.
torture_targets =

noinst_PROGRAMS =
check_PROGRAMS = $(unit_tests)
EXTRA_PROGRAMS =
include_HEADERS = include/tmmalloc.h
pkginclude_HEADERS = include/tmmalloc/base.h include/tmmalloc/cxx.h
EXTRA_DIST = LICENSE
CLEANFILES = $(EXTRA_PROGRAMS)

WARNINGS = -Wall -Wextra -Wshadow -Wundef -Wvla -Wformat=2 -Wwrite-strings -Wpointer-arith \
	-Wstrict-prototypes -Wmissing-prototypes
# The compiler must neither drop a call of these nor turn malloc and memset into calloc.
NO_BUILTINS = -fno-builtin-malloc -fno-builtin-calloc -fno-builtin-realloc -fno-builtin-free \
	-fno-builtin-aligned_alloc -fno-builtin-posix_memalign
COMMON_CFLAGS = -std=gnu11 -pthread $(WARNINGS) $(NO_BUILTINS) $(SANITIZERS)
LIBRARY_CFLAGS = $(COMMON_CFLAGS) -fvisibility=hidden -fsemantic-interposition -fno-plt \
	-falign-functions=32

DEFINES = -D_GNU_SOURCE -DTM_VERSION='"$(PACKAGE_VERSION)"' $(TOOL_CPPFLAGS)
AM_CPPFLAGS = $(DEFINES) -I$(srcdir)/src -I$(srcdir)/include
AM_CFLAGS = $(COMMON_CFLAGS) $(PROGRAM_SANITIZERS)

# The libraries ------------------------------------------------------------------------------------

noinst_LTLIBRARIES = libcore.la
libcore_la_SOURCES = $(core_sources)
libcore_la_CFLAGS = $(LIBRARY_CFLAGS)

# Libtool cannot install into a path with a space in it, so packaging/local.mk installs all that it
# links. This flag has it make a shared object all the same; the folder does not go into that.
SHARED = -rpath /usr/lib

# nodelete: threads hold blocks and destructors that point into the library after a dlclose().
SHARED_LDFLAGS = $(SHARED) -version-info 0:0:0 -pthread $(SANITIZERS) -Wl,-z,now -Wl,-z,nodelete \
	-Wl,--version-script=$(srcdir)/src/tmmalloc.map \
	-Wl,--dynamic-list=$(srcdir)/src/interposable.list
linker_inputs = src/tmmalloc.map src/interposable.list
EXTRA_DIST += $(linker_inputs)

noinst_LTLIBRARIES += libtmmalloc_core.la
libtmmalloc_core_la_SOURCES =
libtmmalloc_core_la_LIBADD = libcore.la
libtmmalloc_core_la_LDFLAGS = $(SHARED_LDFLAGS)
EXTRA_libtmmalloc_core_la_DEPENDENCIES = $(linker_inputs)

# The archives hold the core as one object, so that a program which uses any of it gets all of it,
# constructors included. $(MERGE) ARCHIVE makes such an object, of machine code even with -flto.
MERGE = $(CC) $(CFLAGS) $(MERGE_FLAGS) -r -nostdlib -o $@ -Wl,--whole-archive
tmmalloc_core.o: libcore.la
	$(AM_V_GEN)$(MERGE) .libs/libcore.a

lib_LIBRARIES = libtmmalloc_core.a
libtmmalloc_core_a_SOURCES =
libtmmalloc_core_a_LIBADD = tmmalloc_core.o

# The folders --------------------------------------------------------------------------------------

include src/local.mk

include src/queue/local.mk

include src/rc/local.mk

include src/lifetime/local.mk

include src/inspect/local.mk

include preload/local.mk

include contrib/local.mk

include contrib/command/local.mk

include man/local.mk

include packaging/local.mk

include bench/rc/local.mk

include bench/local.mk

include tests/local.mk

include tests/core.mk

include tests/coverage/local.mk

include tests/platforms/local.mk

# Whole-tree targets -------------------------------------------------------------------------------

.PHONY: torture
torture: $(torture_targets)
