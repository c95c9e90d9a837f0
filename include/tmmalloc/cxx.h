// cxx.h: tmmalloc for C++17: memory resources, a standard allocator, pointers to counted objects,
// and destruction on a queue. Each has the costs and the rules for threads of what it wraps, and
// throws std::bad_alloc where that returns NULL.
#ifndef TMMALLOC_CXX_H
#define TMMALLOC_CXX_H

#include <tmmalloc/cxx/defer.h>
#include <tmmalloc/cxx/make_rc.h>
#include <tmmalloc/cxx/rc_ptr.h>
#include <tmmalloc/cxx/resources.h>

#endif
