/* watcher.h: the one watcher behind profiles, leak reports and the checking mode. It gives blocks
 * their trailers. */
#ifndef TM_INSPECT_WATCHER_H
#define TM_INSPECT_WATCHER_H

#include <stdbool.h>

/* Install the watcher as the options say, unless that is done. False if it cannot be. */
bool tm_watcher_start(void);

/* Leave the calling thread's allocations unwatched, or watch them again. Returns the old state. */
bool tm_watcher_pause(bool paused);

#endif
