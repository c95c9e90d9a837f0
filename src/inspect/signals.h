/* signals.h: reports when a signal ends the process, or asks for them. */
#ifndef TM_INSPECT_SIGNALS_H
#define TM_INSPECT_SIGNALS_H

#include "pool/compiler.h"

/* For a constructor: handle those of the signals that have their default action, now and whenever
 * the program gives them that. */
TM_COLD void tm_signals_start(void);

TM_COLD void tm_signals_after_fork(void);

/* At exit: if a signal has come that is to end the process, let it. */
TM_COLD void tm_signals_finish(void);

#endif
