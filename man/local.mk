# The manual pages. Section 3 is made from the public headers, and every list of options from
# options.def, with nothing but awk. `man -M man tm_malloc` reads them in the build folder.

MAKE_PAGES = LC_ALL=C $(AWK) -v version='$(PACKAGE_VERSION)' -v date='$(RELEASE_DATE)' \
	-f $(srcdir)/man/roff.awk
page_sources = man/roff.awk man/options.awk man/header.awk src/options/options.def \
	man/tmmalloc.1.in man/tmmalloc.7.in $(include_HEADERS) $(pkginclude_HEADERS)

# Which pages there are depends on the headers, so a stamp stands for them all.
noinst_DATA = man/stamp
CLEANFILES += man/stamp
man/stamp: $(page_sources) configure.ac
	$(AM_V_GEN)rm -rf man/man? && $(MKDIR_P) man/man1 man/man3 man/man7
	$(AM_V_at)for section in 1 7; do \
	    $(MAKE_PAGES) -f $(srcdir)/man/options.awk $(srcdir)/src/options/options.def \
	        $(srcdir)/man/tmmalloc.$$section.in >man/man$$section/tmmalloc.$$section || exit; \
	done
	$(AM_V_at)for header in $(include_HEADERS) $(pkginclude_HEADERS); do \
	    case $$header in */base.h | */cxx.h) continue;; esac; \
	    $(MAKE_PAGES) -f $(srcdir)/man/header.awk -v folder=man/man3 $(srcdir)/$$header || exit; \
	done
	$(AM_V_at)touch $@

# A function's page is a symbolic link to its header's.
install-data-local: man/stamp
	cd man && for page in man?/*; do \
	    target='$(DESTDIR)$(mandir)'/$$page; \
	    test -d "$${target%/*}" || $(MKDIR_P) "$${target%/*}" || exit; \
	    if test -h $$page; then cp -Pf $$page "$$target"; \
	    else $(INSTALL_DATA) $$page "$$target"; fi || exit; \
	done

uninstall-local: man/stamp
	cd man && for page in man?/*; do rm -f '$(DESTDIR)$(mandir)'/$$page; done

clean-local:
	rm -rf man/man?
