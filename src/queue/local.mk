# Deferred-free queues.

pkginclude_HEADERS += include/tmmalloc/queue.h
core_sources += src/queue/queue.c
