# Separate heaps, regions, object pools and epoch reclamation.

pkginclude_HEADERS += include/tmmalloc/heap.h
core_sources += src/lifetime/separate.c
