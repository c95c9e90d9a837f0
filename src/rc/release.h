/* release.h: choosing when a cascade runs. */
#ifndef TM_RC_RELEASE_H
#define TM_RC_RELEASE_H

#include "rc/cascade.h"

/* What a pass of cycle collection has yet to close or free, for the statistics. */
extern TM_HIDDEN tm_counter tm_rc_collector_backlog;

/* End the life of a bare object, as a last release would, but keep its block. */
void tm_rc_vacate(void *object);

/* Do at most steps steps of the backlog, outside a close, and return how many are left over. */
size_t tm_rc_pay_backlog(size_t steps);

/* To be called when the thread may have got a cache, or a debt. */
void tm_rc_update_quick_cache(void);

#endif
