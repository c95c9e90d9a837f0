/* dump.h: put in front of every file by `make coverage`. gcov writes its counters at exit(), so
 * without this the checks that abort, and the cases that run in a child, would count for nothing.
 */
#include <stdlib.h>
#include <unistd.h>

void dump_counters(void) __asm__("__gcov_dump");

#define abort() (dump_counters(), abort())
#define _exit(status)                                                                              \
    _exit(({                                                                                       \
        int status_ = (status);                                                                    \
        dump_counters();                                                                           \
        status_;                                                                                   \
    }))
