# How the project leaves this tree: installing, the files by which other builds find it, and the
# tarball. debian/ has the Debian packages.

# What libtool links (see SHARED in Makefile.am). A shared library is one file and two links to it.
linked = tmmalloc contrib/command/measure/stopwatch contrib/command/measure/calltimer.la \
	libtmmalloc.la libtmmalloc_core.la
helpers = contrib/command/measure/stopwatch contrib/command/measure/.libs/calltimer.so

install-exec-local: $(linked)
	$(MKDIR_P) '$(DESTDIR)$(bindir)' '$(DESTDIR)$(pkglibdir)'
	$(INSTALL_PROGRAM) tmmalloc '$(DESTDIR)$(bindir)'
	$(INSTALL_PROGRAM) $(helpers) '$(DESTDIR)$(pkglibdir)'
	$(INSTALL_PROGRAM) .libs/libtmmalloc*.so.*.*.* '$(DESTDIR)$(libdir)'
	cp -Pf .libs/libtmmalloc*.so .libs/libtmmalloc*.so.? '$(DESTDIR)$(libdir)'

uninstall-hook: $(linked)
	rm -f '$(DESTDIR)$(bindir)/tmmalloc'
	for file in $(helpers); do rm -f '$(DESTDIR)$(pkglibdir)'/$${file##*/}; done
	for file in .libs/libtmmalloc*.so*; do rm -f '$(DESTDIR)$(libdir)'/$${file##*/}; done

# An object under an archive's name: keep.c says why.
noinst_LTLIBRARIES += libkeep.la
libkeep_la_SOURCES = packaging/keep.c
libkeep_la_CFLAGS = -std=gnu11 $(WARNINGS)
libtmmalloc_keep.a: libkeep.la
	$(AM_V_GEN)$(MERGE) .libs/libkeep.a
keepdir = $(libdir)
keep_DATA = libtmmalloc_keep.a
CLEANFILES += $(keep_DATA)

pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = packaging/tmmalloc.pc packaging/tmmalloc_core.pc

cmakedir = $(libdir)/cmake/tmmalloc
cmake_DATA = packaging/tmmalloc-config.cmake packaging/tmmalloc-config-version.cmake

# The tarball holds every file that git tracks, so no list has to name them. It keeps their names
# in MANIFEST, which stands in for git when the tarball is packed again.
dist-hook:
	if test -f $(srcdir)/MANIFEST; then cat $(srcdir)/MANIFEST; \
	else git -C $(srcdir) -c core.quotePath=false ls-files; fi >$(distdir)/MANIFEST && \
	test -s $(distdir)/MANIFEST || { echo 'make dist needs a git clone or a tarball' >&2; exit 1; }
	tar -C $(srcdir) -cf $(distdir)/tracked.tar -T - <$(distdir)/MANIFEST
	chmod -R u+w $(distdir)
	cd $(distdir) && tar -xf tracked.tar && rm tracked.tar

# distcheck runs the unit tests, and of the program tests those that a faulty tarball would fail.
AM_DISTCHECK_CONFIGURE_FLAGS = PYTEST_FLAGS='-k "test_install or test_manual or test_abi"'

# Both use the same folder and tarball, so they run one after the other.
.PHONY: torture-packages
torture_targets += torture-packages
torture-packages: all
	$(MAKE) $(AM_MAKEFLAGS) distcheck
	@TM_TORTURE=1 $(RUN_PYTEST) $(srcdir)/tests/test_install.py

installcheck-local:
	'$(DESTDIR)$(bindir)/tmmalloc' run --stats true 2>&1 | grep '^tmmalloc: .*live'

# At a release: record the ABI that tests/test_abi.py holds later commits to.
.PHONY: abi-baseline
abi-baseline: libtmmalloc.la
	$(srcdir)/tests/abi/describe .libs/libtmmalloc.so '$(abs_srcdir)/include' $(srcdir)/tests/abi
