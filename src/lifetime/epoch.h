/* epoch.h: what is retired, for the layers above. tm_epoch_get_stats() has the figures. */
#ifndef TM_LIFETIME_EPOCH_H
#define TM_LIFETIME_EPOCH_H

#include "tmmalloc/epoch.h"

/* Visit the node of every retired entry. It lies inside the block, or inside a small block that
 * points to it. Bulk work. Visits nothing while another thread is collecting. */
void tm_epoch_each_retired(void (*visit)(void *pointer, void *context), void *context);

#endif
