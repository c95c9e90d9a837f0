/* suppressions.h: the leaks and watched calls that the user knows of, from
 * a file in LeakSanitizer's format. */
#ifndef TM_INSPECT_SUPPRESSIONS_H
#define TM_INSPECT_SUPPRESSIONS_H

#include "inspect/stacks.h"

#define TM_LEAK_RULE "leak:"
#define TM_WATCH_RULE "watch:"

/* Read a file of rules, once. What is wrong with it costs one line on stderr. */
TM_COLD void tm_suppressions_read(const char *file);

/* Whether a rule of this kind matches a function, source file or library of the stack, which has
 * been resolved.
 */
TM_COLD bool tm_suppressions_match(const char *kind, const struct tm_stack *stack);

#endif
