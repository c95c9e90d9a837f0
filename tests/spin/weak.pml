/* weak.pml: threads trade strong and weak references to one shared object in every order, ask
 * whether theirs is the only one, and let go.
 *
 * Stands for src/rc/count.c: tm_rc_drop_special tm_rc_retain_if_alive tm_rc_is_unique
 * Stands for src/rc/holds.c: tm_rc_weak_retain tm_rc_weak_release tm_rc_weak_upgrade
 * Stands for src/rc/cascade.c: tm_cascade_finish
 *
 * BUG_UPGRADE_ADDS breaks holders_see_it_alive: the count is tested, and then added to.
 * BUG_HOLD_ENDS_EARLY breaks no_use_after_free: the object's own hold goes before its close.
 * BUG_NO_CLAIM breaks unique_means_alone: the two words are read one after the other.
 * BUG_CLAIM_OUTLASTS_WEAK breaks unique_means_alone: a new weak reference leaves the claim. */
#include "parts/promise.pml"

#define THREADS 3

/* What each thread holds, from the step that makes a reference to the step that ends it. */
bool strong[THREADS], weak[THREADS];

byte count = 2, holds = 2; /* count is the excess over TM_RC_ATOMIC, and 0 in any dead state */
bool claimed;              /* the top bit of holds */
bool closed, freed;
bool holders_see_it_alive = true, no_use_after_free = true, unique_means_alone = true;
bool ends_once = true;

#define touch() keep(no_use_after_free, !freed)
#define REFERENCES (strong[0] + strong[1] + strong[2] + weak[0] + weak[1] + weak[2])

inline release_hold() {
    atomic { touch(); seen = holds + claimed; holds-- };
    if
    :: seen == 1 -> atomic { keep(ends_once, !freed); freed = true }
    :: else
    fi;
    seen = 0
}

inline release() {
    atomic { touch(); keep(holders_see_it_alive, !closed); seen = count; count--; strong[me] = 0 };
    if
    :: seen == 1 ->
#ifdef BUG_HOLD_ENDS_EARLY
       release_hold();
#endif
       atomic { touch(); keep(ends_once, !closed); closed = true };
#ifndef BUG_HOLD_ENDS_EARLY
       release_hold()
#endif
    :: else -> seen = 0
    fi
}

inline weak_new() {
    atomic { touch(); seen = claimed; holds++; weak[me] = true };
#ifndef BUG_CLAIM_OUTLASTS_WEAK
    claimed = claimed && !seen;
#endif
    seen = 0
}

inline upgrade() {
    atomic { touch(); seen = count };
    do
    :: !seen -> break
    :: else ->
       atomic {
           touch();
           if
#ifdef BUG_UPGRADE_ADDS
           :: true -> count++; strong[me] = true; seen = 0
#else
           :: count == seen -> count++; strong[me] = true; seen = 0
#endif
           :: else -> seen = count
           fi;
           keep(holders_see_it_alive, !strong[me] || count > 1)
       }
    od
}

inline is_unique() {
    if
    :: count == 1 ->
#ifdef BUG_NO_CLAIM
       atomic { keep(unique_means_alone, holds != 1 || REFERENCES == 1) }
#else
       if
       :: atomic { holds == 1 && !claimed -> claimed = true };
          seen = (count == 1);
          atomic {
              keep(unique_means_alone, !(seen && holds == 1 && claimed) || REFERENCES == 1);
              claimed = false; seen = 0
          }
       :: else
       fi
#endif
    :: else
    fi
}

proctype thread(byte me) {
    byte seen;
    do
    :: strong[me] -> release()
    :: strong[me] -> is_unique()
    :: strong[me] && !weak[me] -> weak_new()
    :: weak[me] && !strong[me] -> upgrade()
    :: atomic { weak[me] -> weak[me] = false }; release_hold()
    :: else -> break
    od
}

init {
    atomic {
        strong[0] = true; strong[1] = true; weak[2] = true;
        run thread(0); run thread(1); run thread(2)
    };
    timeout;
    keep(ends_once, closed && freed)
}
