/* handoff.h: a list that any thread adds to, and one thread at a time takes from. Nobody waits.
 *
 * A push swaps its chain in as the head, and then links the chain to the old head. A taker that
 * meets a link which is not written yet leaves that lane as it is and goes on in another, so a
 * pusher stopped half way holds back only what was pushed just before it. Only while one is
 * stopped in every lane does nothing come out. Entries come out in no promised order. All zeros is
 * an empty list. tests/spin/handoff.pml is its model. */
#ifndef TM_BASE_HANDOFF_H
#define TM_BASE_HANDOFF_H

#include "base/lock.h"

enum { TM_HANDOFF_LANES = 4 };

/* One word of the entry. It is encoded, because the entry may be a freed block. */
struct tm_handoff_link {
    _Atomic uintptr_t next;
};

struct tm_handoff {
    struct tm_handoff_link *_Atomic head;
    _Atomic size_t count;                            /* relaxed: a hint and a statistic */
    struct tm_handoff_link *lanes[TM_HANDOFF_LANES]; /* the taker's places in earlier heads */
};

/* Chain two entries that have not been pushed yet. */
void tm_handoff_chain(struct tm_handoff_link *link, struct tm_handoff_link *next);

/* Add the count entries from first to last. The taker sees all that the caller wrote before. */
void tm_handoff_push(struct tm_handoff *list, struct tm_handoff_link *first,
                     struct tm_handoff_link *last, size_t count);

/* Take up to most entries into out, and return how many. Fewer means that no more can be had now.
 */
size_t tm_handoff_take(struct tm_handoff *list, struct tm_handoff_link **out, size_t most);

TM_INLINE size_t tm_handoff_count(const struct tm_handoff *list) {
    return atomic_load_explicit((_Atomic size_t *)&list->count, memory_order_relaxed);
}

#endif
