/* stacks.h: call stacks, each kept once and for good, in a table that takes no lock. */
#ifndef TM_INSPECT_STACKS_H
#define TM_INSPECT_STACKS_H

#include "pool/compiler.h"

#include <stdatomic.h>

/* In a profile, and in a report as text. The second is enough to get past the standard library of
 * C++ or Rust without optimisation, and much quicker. */
enum { TM_FRAMES_MOST = 128, TM_FRAMES_SHOWN = 24 };

/* A stack's place in the table. 0 is the empty stack, for what could not be recorded. */
typedef uint32_t tm_stack_id;

/* Another empty one, where 0 would mean that nothing has happened. */
enum { TM_STACK_UNKNOWN = 1 };

struct tm_stack {
    /* The profile's estimates. Relaxed: they publish nothing. */
    struct tm_estimate {
        _Atomic uint64_t bytes, blocks;
    } live, total;
    _Atomic uint64_t peak_bytes, peak_blocks, peak_number;

    /* Written once, before the stack is listed. */
    tm_stack_id next;
    uint32_t depth;
    uintptr_t frames[]; /* return addresses as modules.h records them, innermost first */
};

/* Load the unwinder and map the table, unless that is done.
 * False, after one line on stderr, without a table. */
TM_COLD bool tm_stacks_start(bool every_block);

/* The calling thread's stack beyond the frame of the return address caller, if any, without the
 * library's own frames and those of libc that start a thread, cut to depth. Keeps errno. */
tm_stack_id tm_stack_here(const void *caller, unsigned depth);

struct tm_stack *tm_stack_at(tm_stack_id id);

/* What a function has in hand during a call. */
enum { TM_REGISTERS = 32 };
struct tm_frame {
    uintptr_t top; /* the lowest address of its stack */
    uintptr_t registers[TM_REGISTERS];
};

/* For an exit handler: fill frame in for the function that called exit(), or else leave it be. */
TM_COLD void tm_find_caller_of_exit(struct tm_frame *frame);

void tm_stacks_each(void (*visit)(struct tm_stack *stack, void *context), void *context);

#endif
