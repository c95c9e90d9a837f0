/* figures.h: a heap's counters, added up without a lock, and written out. */
#ifndef TM_INSPECT_FIGURES_H
#define TM_INSPECT_FIGURES_H

#include "heap/arena/arena.h"
#include "inspect/out.h"
#include "tmmalloc/stats.h"

/* Live blocks are tallied in rows: one for each class with slabs, one for each power of two in the
 * pool, and one for huge blocks. */
enum { TM_POOL_ROWS = TM_CLASSES, TM_HUGE_ROW = TM_POOL_ROWS + TM_MAGNITUDES, TM_ROWS };

struct tm_figures {
    tm_stats stats;
    bool has_types; /* counted objects live in the process heap only */
    struct tm_tally {
        size_t blocks, bytes;
    } rows[TM_ROWS];
};

void tm_figures_read(struct tm_heap *heap, struct tm_figures *figures);
tm_size_class tm_figures_row(const struct tm_figures *figures, unsigned row);

TM_COLD void tm_figures_write(struct tm_heap *heap, struct tm_out *out, tm_stats_format format);

#endif
