# Separate heaps, regions, object pools and epoch reclamation.

pkginclude_HEADERS += include/tmmalloc/heap.h include/tmmalloc/region.h \
	include/tmmalloc/object_pool.h include/tmmalloc/epoch.h
core_sources += src/lifetime/separate.c src/lifetime/region.c src/lifetime/promote.c \
	src/lifetime/object_pool.c src/os/barrier.c src/lifetime/readers.c src/lifetime/epoch.c

unit_tests += tests/unit/test_separate_heap tests/unit/test_region tests/unit/test_object_pool \
	tests/unit/test_epoch
tests_unit_test_region_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_region_LDADD = $(DEBUG_LIBS)
tests_unit_test_object_pool_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_object_pool_LDADD = $(DEBUG_LIBS)
tests_unit_test_epoch_CPPFLAGS = $(DEBUG_CPPFLAGS)
tests_unit_test_epoch_LDADD = $(DEBUG_LIBS)
tests_unit_test_epoch_LDFLAGS = -Wl,--wrap=syscall
tests_unit_test_separate_heap_LDADD = $(DEBUG_LIBS)
