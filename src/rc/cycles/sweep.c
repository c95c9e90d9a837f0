/* sweep.c: the steps of a sweep that have to look for blocks. */
#include "rc/cycles/sweep.h"

static bool is_wanted(const struct tm_sweep *sweep, uint64_t address) {
    size_t place = (size_t)(address / TM_GRANULE % TM_PLACES);
    return !sweep->only || sweep->only->bits[place / 8] >> place % 8 & 1;
}

char *tm_sweep_refill(struct tm_sweep *sweep) {
    sweep->next = sweep->count = 0;
    if (sweep->at == TM_WALK_END) {
        sweep->part = sweep->part == TM_IN_SLABS ? TM_IN_LARGE : TM_SWEPT;
        sweep->at = 0;
    } else if (sweep->part == TM_IN_LARGE) {
        char *block = tm_large_next(&sweep->at);
        return is_wanted(sweep, (uintptr_t)block) ? block : NULL;
    } else if (sweep->part == TM_IN_SLABS && tm_counted_seek(&sweep->at)) {
        if (is_wanted(sweep, sweep->at))
            sweep->count = tm_counted_slots(&sweep->at, sweep->batch, sweep->wanted);
        else
            sweep->at = (sweep->at | (TM_GRANULE - 1)) + 1;
    }
    sweep->wanted = tm_min(4 * sweep->wanted, TM_SWEEP_BATCH);
    return sweep->count ? sweep->batch[sweep->next++] : NULL;
}
