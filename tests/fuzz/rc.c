/* rc.c: fuzz graphs of counted objects against their model. */
#include "../models/rc_model.h"
#include "target.h"

static void fuzz(struct stream *stream) { rc_model_run(stream); }
