# Deferred-free queues.

pkginclude_HEADERS += include/tmmalloc/queue.h
core_sources += src/queue/route.c src/queue/queue.c
