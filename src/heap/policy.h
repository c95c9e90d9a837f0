/* policy.h: every threshold of the heap, with its reason. docs/design.md says how they work
 * together. */
#ifndef TM_HEAP_POLICY_H
#define TM_HEAP_POLICY_H

#include "pool/compiler.h"

/* ---- The account: how many idle pages a heap may hold ---- */

/* Always this many, so that a small program's ups and downs never reach the kernel, */
#define TM_IDLE_FLOOR (4 * TM_MIB)
/* and this share of the pages in use, which is about what the holes of a busy heap come to. */
#define TM_IDLE_SHARE 8
/* A heap that refaults while it is in use swings, and further than it has shown so far. It gets
 * this many times what it has learnt, up to twice its use, so none of that outlasts the use. */
#define TM_SWING_FACTOR 16
#define TM_SWING_MOST 2
/* What is learnt may lift the peak of use by this much: room for a loop whose blocks fall
 * differently each turn, but not for a second working set. */
#define TM_OVERSHOOT_FLOOR (12 * TM_MIB)
/* A heap that refaults even above that gets a multiple of those bytes, up to a share of the peak.
 */
#define TM_SCATTER_SHARE 3
#define TM_SCATTER_FACTOR 8
/* An arena reports its idle pages in steps, to keep off the account's cache line. */
#define TM_REPORT_STEP (128 * TM_KIB)

/* ---- What a call gives back ---- */

/* This much takes the kernel about as long as a slow page fault does, */
#define TM_PURGE_STEP (256 * TM_KIB)
/* in so many system calls at most, where the idle pages are scattered. */
#define TM_PURGE_CALLS 4
/* A block is large when a step no longer outruns it several times over. */
#define TM_LARGE_MIN (64 * TM_KIB)
/* Churn among pool blocks seldom moves them this far up with half as much to give back, moves them
 * twice as far down, or frees half as much and leaves next to nothing. Each of those is a surge. */
#define TM_SURGE_BYTES (32 * TM_MIB)
/* A call then pays this many times its own block, so that it catches up on the start. */
#define TM_SURGE_FACTOR 8
/* A move the other way counts this many times more: a far smaller block does not end a surge. */
#define TM_SURGE_DAMPING 8

/* ---- Segments and huge blocks ---- */

/* A segment is a quarter of its arena within these bounds: few mappings, little unused space. */
#define TM_SEGMENT_MIN TM_MIB
#define TM_SEGMENT_MAX (64 * TM_MIB)
/* No piece of a reserve, a headroom or a limit is more than this share, since an arena may sit on
 * one that it hardly uses. */
#define TM_PIECE_SHARE 16
/* From this size on, an arena can afford the huge pages that the system may choose to give it. */
#define TM_HUGE_PAGES_FROM (16 * TM_MIB)
/* After this many bytes of blocks that are sure to be written, the next as many are faulted in with
 * one call, which is several times cheaper than a fault each. */
#define TM_PREFAULT_BYTES (64 * TM_KIB)
/* A smaller arena may stop growing at any moment, and would waste them. */
#define TM_PREFAULT_FROM (2 * TM_MIB)
/* glibc gives a block of this size a mapping of its own, until one as large has been freed, */
#define TM_GLIBC_MAPS_FROM (128 * TM_KIB)
/* and always from this size on. Programs rely on that to undo what they did to its pages. */
#define TM_GLIBC_ALWAYS_MAPS (32 * TM_MIB)
/* A larger mapping is never retained: it may be untouched, and yet make fork() fail. */
#define TM_RETAINED_MAX (1024 * TM_MIB)
/* Retained mappings that a search looks at, and pages of one that calloc samples. */
#define TM_RETAINED_LOOKS 8

/* ---- Arenas ---- */

/* Enough homes that two running threads seldom share one. */
#define TM_HOMES_PER_PROCESSOR 4
#define TM_HOMES_MOST 64
/* Mixing threads in an arena is worth this much spare memory, and so many get a thorough try. */
#define TM_BORROW_FROM TM_MIB
#define TM_BORROW_TRIES 2
/* A thread that is stopped inside an arena withholds it, so none takes more of a reserve. */
#define TM_ARENA_SHARE 8
/* The most blocks that one call moves to or from an arena, */
#define TM_BATCH 64
/* and the most slabs or pool blocks that they may be in, since each costs a few cache misses. */
#define TM_SCATTERED_BATCH 24
/* A slab with an eighth of its slots in use, and no more than this many, is worth dissolving. */
#define TM_SPARSE_MOST 16
/* Sparse slabs, or holes, are dealt with once they come to this much and this share of an arena. */
#define TM_WASTE_FLOOR TM_MIB
#define TM_SPARSE_SHARE 32
#define TM_HOLES_SHARE 8
/* The most holes that one refill cuts pool blocks from. */
#define TM_BLOCKS_BATCH 16
/* Small blocks from this size on may fill holes; a smaller one would be mostly tag. */
#define TM_HOLES_FROM 64
/* With this alignment, the gap that a neighbour's tag forces is worth a slab to avoid. */
#define TM_SLAB_ALIGNMENT 256
/* Bulk work tries busy arenas for so long in all. */
#define TM_INSIST_MS 100

/* ---- Thread caches and depots ---- */

/* Misses that earn a class its magazine, so that a thread that allocates little keeps nothing. */
#define TM_MISSES_TO_CACHE 16
/* While so few bytes of a power of two's sizes are in use, rounding them up wastes next to none. */
#define TM_ROUNDING_FREE (4 * TM_MIB)
/* A magazine that only fills or only empties moves this much at a time, up to TM_BATCH blocks. */
#define TM_TRANSFER_BYTES (128 * TM_KIB)
/* One that turns over grows up to this many blocks; beyond, the depot is as quick. */
#define TM_MAGAZINE_MOST 1024
/* Nobody can empty a sleeping thread's magazines. So a thread is sure of only this much, */
#define TM_CACHE_FLOOR (48 * TM_KIB)
/* and of this much for each class, so that the first classes cannot starve the others. */
#define TM_MAGAZINE_FLOOR (2 * TM_KIB)
/* The rest comes from a budget for all threads, and each arena's depots have another. Each is a
 * constant and a share of the pages in use. */
#define TM_CACHE_BUDGET (5 * TM_MIB)
#define TM_DEPOT_BUDGET (8 * TM_MIB)
#define TM_CACHE_SHARE 32
#define TM_DEPOT_SHARE 8
/* A thread that is out of budget moves capacity between its classes once in so many misses. */
#define TM_BACKOFF 32
/* A free block can pin a whole slab, so a depot is bounded in blocks too. */
#define TM_DEPOT_MOST 32768
/* Each interval, magazines are emptied, and depots lose what nobody has needed. */
#define TM_AGING_MS 250
/* For a depot, an interval also ends when the heap's peak has grown by a budget and this share. */
#define TM_AGING_SHARE 32

/* Below this, realloc's copy into a cached block is quicker than growing in place under a lock. */
#define TM_IN_PLACE_FROM (4 * TM_KIB)
/* A larger block gains more from growing in place than from room in a cached block. */
#define TM_ROOM_BELOW (128 * TM_KIB)

/* ---- Chores ---- */

/* The countdown is in bytes allocated: with work left, in a thread that seldom calls, otherwise. */
#define TM_CHORES_BEHIND 128
#define TM_CHORES_SELDOM 512
#define TM_CHORES_AT_EASE (128 * TM_KIB)
#define TM_SELDOM_MS 20
/* What a slow call takes off it beyond a small block's size, or this share of a larger one's. */
#define TM_SLOW_CALL_COST 64
#define TM_SLOW_CALL_SHARE 64
/* Arenas that one step looks at. */
#define TM_ARENAS_PER_STEP 8
/* A heap this small has nothing worth giving back, and does not even page in the clock. */
#define TM_SMALL_HEAP (512 * TM_KIB)

/* ---- The background thread ---- */

/* Its nap grows while the heap stands still. A wake-up costs up to 20 us, so the longest keeps an
 * idle process below a thousandth of a core. Without headroom, nothing is urgent. */
#define TM_NAP_LEAST_US 250
#define TM_NAP_MOST_US 40000
#define TM_NAP_AT_EASE_US 250000
/* This share of a headroom is ready before main(), and covers the time that the thread needs for
 * the rest. All of it would cost a short command many times its own time. */
#define TM_START_SHARE 8
/* Headroom is cut from areas this many times its size, so that it is seldom in two parts. */
#define TM_AREA_FACTOR 8
/* From this size on, one huge page more or less matters little. */
#define TM_HUGE_HEADROOM (16 * TM_MIB)
/* A segment cut from it is resident at once, so it is only this share of its arena, but large
 * enough that its header wastes no more than that. */
#define TM_RESIDENT_SHARE 8
#define TM_RESIDENT_MIN (128 * TM_KIB)
/* Idle pages stay up to this share of those in use, and a share of the headroom: while the heap
 * moves, and once it stands still. With the headroom itself, that is under 15% and twice its size.
 */
#define TM_KEPT_SHARE 12
#define TM_KEPT_MOVING 2
#define TM_KEPT_STILL 8
/* A heap whose use has not fallen by this much for so long has settled, and one that has not grown
 * either for twice as long stands still. Until it has settled, huge pages will yet come free whole.
 */
#define TM_FALL_BYTES TM_MIB
#define TM_SETTLE_MS 250
/* A hole of fewer pages may have no whole one beside its ends. */
#define TM_PARK_PAGES ((size_t)3)
/* The child of a fork that allocates this much is not about to call exec. */
#define TM_CHILD_BYTES TM_MIB

#endif
