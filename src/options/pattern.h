/* pattern.h: matching names against what the user wrote. fnmatch() may allocate; these do not. */
#ifndef TM_OPTIONS_PATTERN_H
#define TM_OPTIONS_PATTERN_H

#include <stdbool.h>

/* Whether name matches one of a list of patterns with commas between them. In a pattern, *, ? and
 * [a-z] work as in the shell, and any pattern also matches its own text. */
bool tm_names_match(const char *patterns, const char *name);

/* Whether word itself is in such a list. */
bool tm_names_include(const char *patterns, const char *word);

#endif
