/* symbols.c: binutils does the reading, and finds separate debug files too. addr2line gives lines
 * and inlined functions. Where it has no line it guesses the nearest name, even that of another
 * function, so those addresses go to nm, which knows where each function ends. Without binutils the
 * loader still knows the exported names. */
#include "inspect/symbols.h"

#include "inspect/vector.h"
#include "options/options.h"
#include "os/file.h"
#include "os/tool.h"

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct {
    struct tm_vector known, wanted; /* of struct tm_symbol; the first is sorted */
    struct tm_vector text;          /* for each place, its function and its source */
    bool lacks_tools, has_written_stacks;
} symbols = {{.item_size = sizeof(struct tm_symbol)},
             {.item_size = sizeof(struct tm_symbol)},
             {.item_size = 1},
             false,
             false};

void tm_symbols_forget(void) {
    symbols.known = symbols.wanted = (struct tm_vector){.item_size = sizeof(struct tm_symbol)};
    symbols.text = (struct tm_vector){.item_size = 1};
}

const struct tm_symbol *tm_symbol_at(size_t index) {
    return index < symbols.known.count ? tm_vector_at(&symbols.known, index) : NULL;
}

static const struct tm_symbol *find(uintptr_t address) {
    const struct tm_symbol *symbol = tm_symbol_at(tm_vector_rank(&symbols.known, address) - 1);
    return symbol && symbol->address == address ? symbol : NULL;
}

struct tm_symbol tm_symbol_of(uintptr_t address) {
    const struct tm_symbol *symbol = find(address);
    return symbol ? *symbol : (struct tm_symbol){address, tm_module_of(address - 1), 0, 0};
}

struct tm_place tm_symbol_place(const struct tm_symbol *symbol, size_t index) {
    if (index >= symbol->places)
        return (struct tm_place){"", ""};
    const char *text = tm_vector_at(&symbols.text, symbol->text);
    for (size_t skipped = 0; skipped < 2 * index; skipped++)
        text += strlen(text) + 1;
    return (struct tm_place){text, text + strlen(text) + 1};
}

uintptr_t tm_symbol_in_file(const struct tm_symbol *symbol) {
    const struct tm_module *module = symbol->module;
    return symbol->address - 1 - (module ? module->shift + module->bias : 0);
}

static void drop_repeats(struct tm_vector *list) {
    tm_vector_sort(list);
    struct tm_symbol *all = (struct tm_symbol *)list->items;
    size_t kept = 0;
    for (size_t i = 0; i < list->count; i++)
        if (!kept || all[i].address != all[kept - 1].address)
            all[kept++] = all[i];
    list->count = kept;
}

void tm_symbols_want(const struct tm_stack *stack) {
    struct tm_vector *list = &symbols.wanted;
    /* Stacks share most of their frames. Thin them out rather than grow, if that frees half. */
    if ((list->count + stack->depth) * list->item_size > list->mapped) {
        drop_repeats(list);
        size_t count = list->count;
        tm_vector_add(list, count);
        list->count = count;
    }
    for (unsigned i = 0; i < stack->depth; i++) {
        struct tm_symbol *added = find(stack->frames[i]) ? NULL : tm_vector_add(list, 1);
        if (added)
            *added = (struct tm_symbol){.address = stack->frames[i]};
    }
}

/* Finding the places --------------------------------------------------------------------------- */

/* Wanted symbols of one module, in rising order. */
struct batch {
    struct tm_symbol *first, *end;
    const char *file;
};

/* A symbol's places are added one after the other. */
static void add_place(struct tm_symbol *symbol, const char *function, const char *source) {
    size_t at = symbols.text.count, function_bytes = strlen(function) + 1;
    char *copy = tm_vector_add(&symbols.text, function_bytes + strlen(source) + 1);
    if (!copy)
        return;
    memcpy(copy, function, function_bytes);
    memcpy(copy + function_bytes, source, strlen(source) + 1);
    if (!symbol->places++)
        symbol->text = at;
}

static bool is_number(const char *text) { return *text && !text[strspn(text, "0123456789")]; }

/* Make "FILE:LINE (discriminator N)" or "FILE:LINE:COLUMN" a FILE:LINE. False without a line. */
static bool tidy_source(char *source) {
    char *remark = source ? strstr(source, " (discriminator ") : NULL;
    if (remark)
        *remark = '\0';
    char *colon = source ? strrchr(source, ':') : NULL;
    if (!colon || !is_number(colon + 1))
        return false;
    *colon = '\0';
    char *earlier = strrchr(source, ':');
    if (earlier && is_number(earlier + 1))
        colon = earlier;
    else
        *colon = ':';
    return colon[1] != '0' && *source != '?';
}

/* For each address it prints that, and then a function and a source for each place. Two faults of
 * binutils 2.40 are mended here. Asked for the first time, it gives a static C++ function the name
 * of the one that it was inlined in, so each address goes in twice. And with DWARF 5 it takes a
 * unit's first header for its main file, so elfutils, if it is there, has the last word on that.
 * (elfutils alone misses what Clang, Rust and link-time optimisation have inlined.) */
static void ask_addr2line(struct batch batch) {
    enum { LINE_BYTES = 20 };
    struct tm_vector input = {.item_size = 1};
    size_t count = 2 * (size_t)(batch.end - batch.first), bytes = 0, asked = 0;
    if (!tm_vector_add(&input, count * LINE_BYTES))
        return;
    for (size_t i = 0; i < count; i++)
        bytes += (size_t)snprintf(input.items + bytes, LINE_BYTES, "0x%zx\n",
                                  (size_t)tm_symbol_in_file(&batch.first[i / 2]));
    struct tm_tool_output output, sources = {0};
    symbols.lacks_tools =
        !tm_tool_run((const char *[]){"addr2line", "-afiC", "-e", batch.file, NULL}, input.items,
                     bytes, &output);
    if (output.text && memchr(output.text, '/', output.bytes))
        tm_tool_run((const char *[]){"eu-addr2line", "-Ae", batch.file, NULL}, input.items, bytes,
                    &sources);
    for (char *line, *source, *better = NULL; (line = tm_tool_line(&output));) {
        if (strncmp(line, "0x", 2) == 0) {
            asked++;
            better = tm_tool_line(&sources);
        } else if (tidy_source(source = tm_tool_line(&output)) && asked % 2 == 0 &&
                   asked - 1 < count) {
            struct tm_symbol *symbol = &batch.first[(asked - 1) / 2];
            add_place(symbol, *line == '?' ? "" : line,
                      !symbol->places && tidy_source(better) ? better : source);
        }
    }
    tm_tool_free(&output);
    tm_tool_free(&sources);
    tm_vector_free(&input);
}

static bool lacks_names(struct batch batch) {
    while (batch.first < batch.end && batch.first->places)
        batch.first++;
    return batch.first < batch.end;
}

/* It prints "START SIZE KIND NAME@VERSION". */
static void ask_nm(struct batch batch, const char *flags) {
    struct tm_tool_output output;
    if (symbols.lacks_tools || !lacks_names(batch) ||
        !tm_tool_run((const char *[]){"nm", flags, batch.file, NULL}, "", 0, &output))
        return;
    const struct tm_module *module = batch.first->module;
    for (char *line; (line = tm_tool_line(&output));) {
        char *size_text, *kind;
        uintptr_t start = (uintptr_t)strtoull(line, &size_text, 16) + module->shift + module->bias;
        uintptr_t size = (uintptr_t)strtoull(size_text, &kind, 16);
        if (size_text == line || *kind != ' ' || !kind[1] || kind[2] != ' ')
            continue;
        kind[strcspn(kind, "@")] = '\0';
        /* A return address lies after the function's first byte, and may be just past its last. */
        struct tm_symbol *symbol =
            tm_vector_at(&symbols.wanted, tm_vector_rank(&symbols.wanted, start));
        for (; symbol >= batch.first && symbol < batch.end && symbol->address - start <= size;
             symbol++)
            if (!symbol->places)
                add_place(symbol, kind + 3, "");
    }
    tm_tool_free(&output);
}

static void ask_loader(struct batch batch) {
    const struct tm_module *module = batch.first->module;
    if (!lacks_names(batch) ||
        tm_module_running(batch.first->address - 1 - module->shift) != module)
        return;
    Dl_info found;
    for (struct tm_symbol *symbol = batch.first; symbol < batch.end; symbol++)
        if (!symbol->places && dladdr((void *)(symbol->address - 1 - module->shift), &found) &&
            found.dli_sname)
            add_place(symbol, found.dli_sname, "");
}

/* A file that has been replaced since would give another build's names. The program's own is still
 * to be had. */
static void resolve_batch(struct batch batch) {
    const struct tm_module *module = batch.first->module;
    char program[32];
    snprintf(program, sizeof program, "/proc/%d/exe", tm_process_id());
    batch.file = tm_file_stamp(module->path) == module->file_stamp ? module->path : program;
    bool readable = tm_option(symbolize) && module->file_stamp &&
                    tm_file_stamp(batch.file) == module->file_stamp;
    if (readable) {
        ask_addr2line(batch);
        ask_nm(batch, "-pSC");
        ask_nm(batch, "-pSCD");
    }
    if (!readable || symbols.lacks_tools)
        ask_loader(batch);
}

void tm_symbols_resolve(void) {
    struct tm_vector *wanted = &symbols.wanted;
    drop_repeats(wanted);
    if (!wanted->count)
        return;
    struct tm_symbol *all = (struct tm_symbol *)wanted->items, *end = all + wanted->count;
    for (struct tm_symbol *symbol = all; symbol < end; symbol++)
        symbol->module = tm_module_of(symbol->address - 1);
    for (struct batch batch = {all, all, NULL}; batch.first < end; batch.first = batch.end) {
        while (batch.end < end && batch.end->module == batch.first->module)
            batch.end++;
        if (batch.first->module)
            resolve_batch(batch);
    }
    void *room = tm_vector_add(&symbols.known, wanted->count);
    if (room)
        memcpy(room, all, wanted->count * sizeof *all);
    tm_vector_sort(&symbols.known);
    tm_vector_free(wanted);
}

/* Writing them --------------------------------------------------------------------------------- */

/* A long name goes without its templates' arguments. */
static void write_function(struct tm_out *out, const char *name) {
    enum { WHOLE_MOST = 120 };
    bool is_whole = strlen(name) <= WHOLE_MOST;
    unsigned depth = 0;
    for (const char *at = name; *at; at++) {
        bool is_operator = at - name >= 8 && memmem(at - 8 - (at - name > 8), 9, "operator", 8);
        bool opens = *at == '<' && at > name && !is_operator && !is_whole;
        depth -= depth && *at == '>' && at[-1] != '-';
        if (!depth)
            tm_out_name(out, opens ? "<..." : (char[]){*at, '\0'});
        depth += opens;
    }
}

static bool is_in_standard_library(struct tm_place place) {
    return strstr(place.source, "/include/c++/") || strncmp(place.source, "/rustc/", 7) == 0;
}

static void write_place(struct tm_out *out, const struct tm_symbol *symbol, size_t index) {
    struct tm_place place = tm_symbol_place(symbol, index);
    const char *file = symbol->module ? symbol->module->path : NULL;
    tm_out(out, "tmmalloc:     ");
    write_function(out, *place.function ? place.function : "?");
    tm_out(out, " (");
    if (*place.source) {
        tm_out_name(out, place.source);
        tm_out(out, ", ");
        file = file && strrchr(file, '/') ? strrchr(file, '/') + 1 : file;
    }
    if (index + 1 < symbol->places) {
        tm_out(out, "inlined)\n");
    } else if (file) {
        tm_out_name(out, file);
        tm_out(out, "+0x%zx)\n", (size_t)tm_symbol_in_file(symbol));
    } else {
        tm_out(out, "code outside any library)\n");
    }
}

void tm_symbols_write_stack(const struct tm_stack *stack, struct tm_out *out) {
    for (unsigned i = 0; i < stack->depth && i < TM_FRAMES_SHOWN; i++) {
        struct tm_symbol symbol = tm_symbol_of(stack->frames[i]);
        const char *function = tm_symbol_place(&symbol, symbol.places - 1).function;
        if (i && strstr(function, "__rust_begin_short_backtrace"))
            return;
        for (size_t index = 0; index < tm_max(symbol.places, 1); index++)
            if (!is_in_standard_library(tm_symbol_place(&symbol, index)) ||
                !is_in_standard_library(tm_symbol_place(&symbol, index + 1)))
                write_place(out, &symbol, index);
        symbols.has_written_stacks = true;
        if (strcmp(function, "main") == 0)
            return;
    }
}

void tm_symbols_write_advice(struct tm_out *out) {
    if (symbols.lacks_tools && symbols.has_written_stacks)
        tm_out(out, "tmmalloc: cannot run addr2line: for names and lines, install binutils\n");
    symbols.has_written_stacks = false;
}
