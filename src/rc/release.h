/* release.h: choosing when a cascade runs. */
#ifndef TM_RC_RELEASE_H
#define TM_RC_RELEASE_H

#include "rc/cascade.h"

/* Have the few objects of a new cascade closed and freed as by tm_rc_release(). */
void tm_rc_bury(struct tm_cascade *cascade);

#endif
