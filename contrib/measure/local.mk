# What `tmmalloc compare` and `make bench` share. measure.py looks for the two native helpers beside
# the library. They run around or inside other people's programs, so they are never sanitized.

noinst_PROGRAMS += contrib/measure/stopwatch
contrib_measure_stopwatch_CFLAGS = -std=gnu11 $(WARNINGS)
contrib_measure_stopwatch_LDADD =

noinst_LTLIBRARIES += contrib/measure/calltimer.la
contrib_measure_calltimer_la_CFLAGS = -std=gnu11 $(WARNINGS) -fvisibility=hidden
contrib_measure_calltimer_la_LDFLAGS = $(SHARED) -module -avoid-version

dist_tools_DATA += contrib/tmmalloc_tools/allocators.py contrib/tmmalloc_tools/compare.py \
	contrib/tmmalloc_tools/measure.py
