/* pool.c: fuzz a pool against its model. */
#include "../models/pool_model.h"
#include "target.h"

static void fuzz(struct stream *stream) { pool_model_run(stream); }
