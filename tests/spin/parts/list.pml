/* list.pml: the list of src/base/handoff.c, a statement for each access to shared memory.
 * The model defines ENTRIES, which count from 1, and LANES. The bugs are listed in handoff.pml. */
#define UNWRITTEN (100 + generation)
#define GARBAGE 99

byte generation = 1;
byte head, count, next[ENTRIES + 1], lanes[LANES];
bool links_are_sound = true, count_covers_entries = true;

#define PUSHER byte old
#define TAKER byte out[ENTRIES], taken, lane, vacant, link

inline push(first, last, entries) {
#ifndef BUG_COUNTS_LATE
    count = count + entries;
#endif
#ifndef BUG_NO_UNWRITTEN_MARK
    next[last] = UNWRITTEN;
#endif
#ifdef BUG_NO_EXCHANGE
    old = head; head = first;
#else
    atomic { old = head; head = first };
#endif
    atomic { next[last] = old; old = 0 };
#ifdef BUG_COUNTS_LATE
    count = count + entries;
#endif
}

inline take_from_lane(at, most) {
    do
    :: atomic {
           lanes[at] && taken < most ->
           link = next[lanes[at]];
           keep(links_are_sound, link != GARBAGE);
           if
           :: link == UNWRITTEN -> link = 0; break
#ifdef BUG_IGNORES_GENERATION
           :: link > 100 && link < UNWRITTEN -> link = 0; break
#else
           :: link > 100 && link < UNWRITTEN -> link = 0; lanes[at] = 0; break
#endif
           :: else -> out[taken] = lanes[at]; taken++; lanes[at] = link; link = 0
           fi
       }
    :: else -> break
    od
}

/* Leaves the entries in out[0] to out[taken - 1]. */
inline take(most) {
    atomic { taken = 0; lane = 0; vacant = LANES };
    do
    :: lane < LANES ->
       take_from_lane(lane, most);
       atomic { vacant = (lanes[lane] -> vacant : lane); lane++ }
    :: else -> break
    od;
    if
    :: vacant < LANES && taken < most && head ->
       atomic { lanes[vacant] = head; head = 0 };
       take_from_lane(vacant, most)
    :: else
    fi;
    atomic {
        keep(count_covers_entries, count >= taken);
        count = count - taken; lane = 0; vacant = 0
    }
}

/* Move the last of those to entry. Its link is then the caller's to overwrite. */
inline next_taken(entry) {
    atomic { taken--; entry = out[taken]; out[taken] = 0; next[entry] = GARBAGE }
}
