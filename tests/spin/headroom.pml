/* headroom.pml: the two runs, with two threads that cut from them while the background thread fills
 * them and moves on to new areas. Addresses that have been unmapped come again in a later area.
 *
 * Stands for src/heap/pages/headroom.c: cut tm_headroom_take tm_headroom_fill open_area
 *
 * BUG_NO_EXCHANGE breaks nothing_is_lost: a run is loaded and then stored, which undoes a piece.
 * BUG_ADDS_EARLY breaks what_is_cut_is_ready: a piece is added before it has been faulted in.
 * BUG_ADDS_BY_STORE breaks what_is_cut_is_ready: adding a piece undoes a cut.
 * BUG_CUTS_THE_END breaks nothing_is_lost: the next piece no longer joins the run.
 * BUG_MOVES_A_FULL_RUN breaks nothing_is_lost: a new area takes the place of what was left. */
#include "parts/promise.pml"

#define AREA 2 /* granules, each of which is a piece */
#define AREAS 3
#define PIECES 5
#define START(word) ((word) >> 4)
#define LENGTH(word) ((word) & 15)

mtype = { UNMAPPED, RESERVED, READY, TAKEN };
mtype granule[AREA * AREAS] = UNMAPPED;
byte runs[2], area_start, area_end;
bit newer;
bool what_is_cut_is_ready = true, nothing_is_lost = true;

#define CUTTER byte seen, length, at; bit index

/* What is cut is unmapped again at once, which gives its addresses the best chance to come back. */
inline cut(least, most) {
    seen = runs[index];
    do
    :: LENGTH(seen) < least -> seen = 0; length = 0; break
    :: else ->
       atomic {
           length = (LENGTH(seen) < most -> LENGTH(seen) : most);
           if
#ifndef BUG_NO_EXCHANGE
           :: runs[index] != seen -> seen = runs[index]; length = 0
#endif
           :: else ->
#ifdef BUG_CUTS_THE_END
              runs[index] = seen - length; seen = seen + (LENGTH(seen) - length) * 16;
#else
              runs[index] = seen + length * 16 - length;
#endif
              for (at : START(seen) .. START(seen) + length - 1) {
                  keep(what_is_cut_is_ready, granule[at] == READY);
                  granule[at] = TAKEN
              }
           fi
       };
       if
       :: length ->
          atomic {
              for (at : START(seen) .. START(seen) + length - 1) { granule[at] = UNMAPPED };
              at = 0; seen = 0
          };
          break
       :: else
       fi
    od
}

proctype taker(byte size) {
    CUTTER; byte turn;
    for (turn : size .. 2) {
        index = !newer;
        cut(size, size);
        if
        :: !length -> index = !index; cut(size, size)
        :: else
        fi
    }
}

inline open_area() {
    index = !newer;
#ifndef BUG_MOVES_A_FULL_RUN
    do
    :: LENGTH(runs[index]) -> cut(1, AREA)
    :: else -> break
    od;
#endif
    atomic {
        if /* the kernel's choice */
        :: granule[0] == UNMAPPED && granule[1] == UNMAPPED -> area_start = 0
        :: granule[2] == UNMAPPED && granule[3] == UNMAPPED -> area_start = 2
        :: granule[4] == UNMAPPED && granule[5] == UNMAPPED -> area_start = 4
        fi;
        area_end = area_start + AREA;
        granule[area_start] = RESERVED; granule[area_start + 1] = RESERVED
    };
    runs[index] = area_start * 16;
    newer = index
}

inline add_piece() {
#ifdef BUG_ADDS_EARLY
    runs[newer]++; granule[area_start] = READY;
#else
    granule[area_start] = READY;
#ifdef BUG_ADDS_BY_STORE
    seen = runs[newer]; runs[newer] = seen + 1;
#else
    runs[newer]++;
#endif
#endif
    area_start++
}

#define IN_RUN(word, at) (at >= START(word) && at < START(word) + LENGTH(word))

init {
    CUTTER; byte piece;
    atomic { run taker(1); run taker(2) };
    for (piece : 1 .. PIECES) {
        if
        :: area_start == area_end -> open_area()
        :: else
        fi;
        add_piece()
    };
    timeout; /* the takers have ended */
    for (at : 0 .. AREA * AREAS - 1) {
        keep(nothing_is_lost, granule[at] != READY || IN_RUN(runs[0], at) || IN_RUN(runs[1], at))
    }
}
