/* pacing.h: how much of its backlog a thread with a budget pays when it makes an object. */
#ifndef TM_RC_PACING_H
#define TM_RC_PACING_H

#include "rc/object.h"

/* For a thread that owes. */
void tm_rc_pay_for(const struct tm_rc_shape *shape, size_t length);

#endif
