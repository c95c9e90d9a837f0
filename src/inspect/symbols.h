/* symbols.h: the functions and lines behind return addresses. Ask for the stacks first and then
 * resolve them all, so that each file is read once. What is found is kept for later reports.
 * The caller holds the reports' lock. */
#ifndef TM_INSPECT_SYMBOLS_H
#define TM_INSPECT_SYMBOLS_H

#include "inspect/modules.h"
#include "inspect/out.h"
#include "inspect/stacks.h"

struct tm_symbol {
    uintptr_t address;
    const struct tm_module *module; /* or NULL */
    size_t places, text;            /* see tm_symbol_place() */
};

/* "" for what is not known. */
struct tm_place {
    const char *function, *source; /* the second is FILE:LINE */
};

TM_COLD void tm_symbols_want(const struct tm_stack *stack);
TM_COLD void tm_symbols_resolve(void);

/* For the child of a fork, if the fork interrupted a report. */
void tm_symbols_forget(void);

/* These hold until the next tm_symbols_resolve(). The second gives NULL past the last. */
struct tm_symbol tm_symbol_of(uintptr_t address);
const struct tm_symbol *tm_symbol_at(size_t index);

/* A symbol has several places where functions were inlined: the innermost is 0. Past the last, both
 * texts are "". */
struct tm_place tm_symbol_place(const struct tm_symbol *symbol, size_t index);

/* Of the call, as addr2line takes it. */
uintptr_t tm_symbol_in_file(const struct tm_symbol *symbol);

/* One line for each place, down to main() and for TM_FRAMES_SHOWN frames at most. Of what
 * the standard library has inlined into itself, only the outermost is shown. */
TM_COLD void tm_symbols_write_stack(const struct tm_stack *stack, struct tm_out *out);

/* A line on what to install, if stacks were written without a symboliser. */
TM_COLD void tm_symbols_write_advice(struct tm_out *out);

#endif
