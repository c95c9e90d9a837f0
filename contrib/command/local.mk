# The tmmalloc command.

# It checks options with the library's own parser, but does not run on its heap.
noinst_PROGRAMS += tmmalloc
tmmalloc_SOURCES = contrib/command/main.c contrib/command/locate.c contrib/command/preloadable.c \
	contrib/command/run.c contrib/command/memory.c contrib/command/witness.c \
	src/options/options.c src/options/parse.c src/options/pattern.c src/os/text.c
command_defines = -DTM_BINDIR='"$(bindir)"' -DTM_LIBDIR='"$(libdir)"' \
	-DTM_PKGDATADIR='"$(pkgdatadir)"'
tmmalloc_CPPFLAGS = $(AM_CPPFLAGS) $(command_defines)
tmmalloc_LDADD =
contrib/command/tmmalloc-locate.$(OBJEXT): Makefile

# Its other subcommands, in Python.
toolsdir = $(pkgdatadir)/tmmalloc_tools
dist_tools_DATA = %D%/tmmalloc_tools/__init__.py %D%/tmmalloc_tools/__main__.py \
	%D%/tmmalloc_tools/records.py %D%/tmmalloc_tools/report.py \
	%D%/tmmalloc_tools/report.html %D%/tmmalloc_tools/report.js \
	%D%/tmmalloc_tools/allocators.py %D%/tmmalloc_tools/compare.py %D%/tmmalloc_tools/measure.py

# In the build tree, the command looks for the modules where the library is: in .libs.
all-local:
	@$(MKDIR_P) .libs && ln -sfn '$(abs_srcdir)/%D%/tmmalloc_tools' .libs/tmmalloc_tools

# What `tmmalloc compare` and `make bench` share. measure.py looks for these two beside the library.
# They run around or inside other people's programs, so they are never sanitized.
noinst_PROGRAMS += contrib/command/measure/stopwatch
contrib_command_measure_stopwatch_CFLAGS = -std=gnu11 $(WARNINGS)
contrib_command_measure_stopwatch_LDADD =

noinst_LTLIBRARIES += contrib/command/measure/calltimer.la
contrib_command_measure_calltimer_la_CFLAGS = -std=gnu11 $(WARNINGS) -fvisibility=hidden
contrib_command_measure_calltimer_la_LDFLAGS = $(SHARED) -module -avoid-version
