/* loaded.h: the dynamic symbols of an object that the loader has mapped. */
#ifndef TM_PRELOAD_LOADED_H
#define TM_PRELOAD_LOADED_H

#include <link.h>
#include <stdbool.h>

/* Whether the object's DT_SONAME is soname. */
bool tm_loaded_has_soname(const struct link_map *object, const char *soname);

/* The entry by which the object defines name. NULL if it has none, has one for each of several
 * versions, or lacks a GNU hash table. */
ElfW(Sym) * tm_loaded_symbol(const struct link_map *object, const char *name);

/* The PROT_* flags that the object's program headers give to the bytes from start to end, or -1
 * unless those lie in one segment. Takes the loader's lock. */
int tm_loaded_protection(const struct link_map *object, const void *start, const void *end);

#endif
