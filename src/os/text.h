/* text.h: format text and write it out, without allocating and without stdio. */
#ifndef TM_OS_TEXT_H
#define TM_OS_TEXT_H

#include <stddef.h>

/* Write "tmmalloc: ", the formatted text and a newline to stderr in one write. Knows %s, %.*s, %d,
 * %zu, %p and %%. Control characters in a %s become '?', so a message is always one line, and a
 * long one is cut. Keeps errno. */
__attribute__((format(printf, 1, 2))) void tm_warn(const char *format, ...);

/* Send later lines to this descriptor instead, or with -1 nowhere. */
void tm_warn_to(int fd);

/* tm_warn(), then SIGABRT. */
__attribute__((format(printf, 1, 2), cold)) _Noreturn void tm_fatal(const char *format, ...);

#endif
