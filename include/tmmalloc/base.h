/* base.h: the macros that every public tmmalloc header shares. Not for direct use. */
#ifndef TMMALLOC_BASE_H
#define TMMALLOC_BASE_H

#include <stdbool.h>
#include <stddef.h>

#ifdef __cplusplus
#define TM_BEGIN_DECLS extern "C" {
#define TM_END_DECLS }
#else
#define TM_BEGIN_DECLS
#define TM_END_DECLS
#endif

#ifdef __GNUC__
#define TM_API __attribute__((visibility("default")))
#define TM_ALLOCATES __attribute__((malloc, warn_unused_result))
#define TM_MUST_USE __attribute__((warn_unused_result))
#else
#define TM_API
#define TM_ALLOCATES
#define TM_MUST_USE
#endif

/* For functions so short that a jump through the PLT would show. */
#ifdef __has_attribute
#if __has_attribute(__noplt__)
#define TM_NO_PLT __attribute__((__noplt__))
#endif
#endif
#ifndef TM_NO_PLT
#define TM_NO_PLT
#endif

#endif
