/* check.h: the checking mode: canaries after live blocks, and poison in freed ones, which are held
 * back for a while. Whatever finds a fault reports it and raises SIGABRT. */
#ifndef TM_INSPECT_CHECK_H
#define TM_INSPECT_CHECK_H

#include "inspect/trailer.h"

enum { TM_CANARY_LEAST = 32, TM_CANARY_MOST = 256 };

/* An overflow that stays within the canary spares the trailer, which has the size and the stack. */
TM_INLINE size_t tm_canary_for(size_t size) {
    return tm_min(tm_max(size, TM_CANARY_LEAST), TM_CANARY_MOST);
}

/* False, after one line on stderr, without memory for the quarantine. */
TM_COLD bool tm_check_start(void);

/* Write the canary after a block's first size bytes. */
void tm_check_arm(char *block, size_t usable, size_t size);

/* The trailer of a block that the program holds, once that and any canary have been found whole. */
struct tm_trailer tm_check_live(const char *block, size_t usable);

/* Poison a block and hold it back, and free the oldest ones to make room. */
void tm_check_hold(char *block, size_t usable, struct tm_trailer trailer);

/* Check and free all that is held back. False if that was nothing. */
bool tm_check_let_go(void);

/* Around all that allocates, resizes or frees a watched block. */
void tm_check_begin_change(void);
void tm_check_end_change(void);

/* Check every block, live or held back. Unless may_abort, report the first fault and return. */
TM_COLD void tm_check_all(bool may_abort);

#endif
