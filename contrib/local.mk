# The tmmalloc command and integrations.

# The command checks options with the library's own parser, but does not run on its heap.
noinst_PROGRAMS += tmmalloc
tmmalloc_SOURCES = contrib/cli/main.c contrib/cli/locate.c contrib/cli/preloadable.c \
	contrib/cli/run.c src/options/options.c src/options/parse.c src/os/text.c
command_defines = -DTM_BINDIR='"$(bindir)"' -DTM_LIBDIR='"$(libdir)"' \
	-DTM_PKGDATADIR='"$(pkgdatadir)"'
tmmalloc_CPPFLAGS = $(AM_CPPFLAGS) $(command_defines)
tmmalloc_LDADD =
contrib/cli/tmmalloc-locate.$(OBJEXT): Makefile

# Its other subcommands, one Python module each.
toolsdir = $(pkgdatadir)/tmmalloc_tools
dist_tools_DATA = contrib/tmmalloc_tools/__init__.py contrib/tmmalloc_tools/__main__.py
dist_tools_DATA += contrib/tmmalloc_tools/records.py contrib/tmmalloc_tools/report.py \
	contrib/tmmalloc_tools/report.html contrib/tmmalloc_tools/report.js

# In the build tree, the command looks for the modules where the library is: in .libs.
all-local:
	@$(MKDIR_P) .libs && ln -sfn '$(abs_srcdir)/contrib/tmmalloc_tools' .libs/tmmalloc_tools

# The pool in firmware.
EXTRA_DIST += contrib/firmware/firmware.mk contrib/firmware/memory.ld contrib/firmware/startup.S
