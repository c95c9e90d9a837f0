/* daemon.h: threads that an option starts. The program does not know of them, so they must not keep
 * it alive once its own threads have all ended, as they do when main() calls pthread_exit(). */
#ifndef TM_OS_DAEMON_H
#define TM_OS_DAEMON_H

#include <stdbool.h>

/* As tm_os_spawn(), but the thread has a name and an ordinary priority, and runs on processors, a
 * list such as 2,4-7. With "" or a bad list, which gets a line on stderr, it runs where the process
 * could at its start, or anywhere if that was one processor. */
int tm_daemon_spawn(void *(*body)(void *), const char *processors);

/* A daemon asks this now and then, and ends at the first false. */
bool tm_daemon_goes_on(void);

/* For the child of a fork, before it starts any. */
void tm_daemon_forget_all(void);

#endif
