/* symbols.h: names for return addresses, from the symbol tables of the files that are mapped.
 * Add the stacks first and then resolve them all, so that each file is read once. */
#ifndef TM_INSPECT_SYMBOLS_H
#define TM_INSPECT_SYMBOLS_H

#include "inspect/out.h"
#include "inspect/stacks.h"
#include "inspect/vector.h"

struct tm_symbol {
    uintptr_t address;
    uintptr_t in_file;     /* of the call, as addr2line takes it */
    size_t function, file; /* places in the text */
};

struct tm_symbols {
    struct tm_vector list; /* of struct tm_symbol */
    struct tm_vector text;
};

struct tm_symbols tm_symbols_none(void);
TM_COLD void tm_symbols_add(struct tm_symbols *symbols, const struct tm_stack *stack);
TM_COLD void tm_symbols_resolve(struct tm_symbols *symbols);
TM_COLD void tm_symbols_free(struct tm_symbols *symbols);

/* "" for what is not known. */
const char *tm_symbols_text(const struct tm_symbols *symbols, size_t place);

/* One line for each frame, down to main() and TM_FRAMES_SHOWN at most. */
TM_COLD void tm_symbols_write_stack(const struct tm_symbols *symbols, const struct tm_stack *stack,
                                    struct tm_out *out);

#endif
