/* threads.h: the process's threads as the kernel sees them, and holding them still. */
#ifndef TM_OS_THREADS_H
#define TM_OS_THREADS_H

#include "pool/compiler.h"

#include <pthread.h>

enum { TM_THREAD_NAME_BYTES = 16 };

int tm_thread_id(void);

/* Without a system call. */
int tm_thread_id_of(pthread_t thread);

/* Visit the id of each thread. Without /proc, of none. */
TM_COLD void tm_threads_each(void (*visit)(int id, void *context), void *context);

/* 0 is the caller. The first is false if the thread has ended. */
bool tm_thread_name(int id, char name[TM_THREAD_NAME_BYTES]);
bool tm_thread_is_real_time(int id);

/* Hold the other threads in a handler of SIGURG, with their registers on their stacks, until
 * tm_threads_resume(). Each puts the lowest address in use of its stack in tops, while there is
 * room. Returns how many did. A thread that blocks the signal runs on. */
TM_COLD size_t tm_threads_suspend(uintptr_t *tops, size_t most);
TM_COLD void tm_threads_resume(void);

#endif
