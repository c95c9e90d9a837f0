/* suppressions.c: a line is blank, a comment after #, or "KIND:PATTERN". A pattern matches anywhere
 * in a name. * stands for any text, and ^ and $ tie it to the name's start and end. */
#include "inspect/suppressions.h"

#include "inspect/symbols.h"
#include "inspect/vector.h"
#include "options/parse.h"
#include "os/file.h"
#include "os/text.h"

#include <errno.h>
#include <string.h>

#define BYTE_ORDER_MARK "\xEF\xBB\xBF"

static struct tm_vector rules = {.item_size = 1}; /* each ends in a zero */

struct reading {
    size_t line, first_bad_line;
};

/* A rule's pattern, or NULL if it is not of this kind. */
static const char *pattern_of(const char *rule, const char *kind) {
    if (strncmp(rule, kind, strlen(kind)) != 0)
        return NULL;
    rule += strlen(kind);
    return rule + strspn(rule, " \t");
}

static void take_line(const char *line, struct reading *reading) {
    size_t length;
    reading->line++;
    if (strncmp(line, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
        line += strlen(BYTE_ORDER_MARK);
    const char *text = tm_trim_blanks(line, &length);
    if (!length || *text == '#')
        return;
    const char *pattern = pattern_of(text, *text == 'w' ? TM_WATCH_RULE : TM_LEAK_RULE);
    char *copy = pattern && pattern < text + length ? tm_vector_add(&rules, length + 1) : NULL;
    if (copy) {
        memcpy(copy, text, length);
        copy[length] = '\0';
    } else if (!reading->first_bad_line) {
        reading->first_bad_line = reading->line;
    }
}

/* A carriage return alone ends a line too. */
static void take_lines(char *text, void *reading) {
    do
        take_line(strsep(&text, "\r"), reading);
    while (text && *text);
}

void tm_suppressions_read(const char *file) {
    struct reading reading = {0};
    if (!tm_file_each_line(file, take_lines, &reading))
        tm_warn("cannot read the suppressions in %s: %s", file, strerror(errno));
    else if (reading.first_bad_line)
        tm_warn("%s, line %zu: ignoring what is not leak:PATTERN or watch:PATTERN, in UTF-8", file,
                reading.first_bad_line);
}

/* Each piece between stars is taken at its first place, but one before $ at the end. */
static bool matches(const char *pattern, const char *name, size_t length) {
    const char *end = name + length;
    bool at_start = *pattern == '^';
    for (pattern += at_start; length; pattern++, at_start = false) {
        size_t piece = strcspn(pattern, "*$");
        const char *found = piece > (size_t)(end - name) ? NULL
                            : pattern[piece] == '$'
                                ? end - piece
                                : memmem(name, (size_t)(end - name), pattern, piece);
        if (!found || memcmp(found, pattern, piece) != 0 || (at_start && found != name))
            return false;
        name = found + piece;
        pattern += piece;
        if (*pattern != '*')
            return true;
    }
    return false;
}

static bool any_matches(const char *kind, const char *name, size_t length) {
    for (size_t at = 0; at < rules.count; at += strlen(rules.items + at) + 1) {
        const char *pattern = pattern_of(rules.items + at, kind);
        if (pattern && matches(pattern, name, length))
            return true;
    }
    return false;
}

bool tm_suppressions_match(const char *kind, const struct tm_stack *stack) {
    for (unsigned i = 0; i < stack->depth; i++) {
        struct tm_symbol symbol = tm_symbol_of(stack->frames[i]);
        if (symbol.module && any_matches(kind, symbol.module->path, strlen(symbol.module->path)))
            return true;
        for (size_t index = 0; index < symbol.places; index++) {
            struct tm_place place = tm_symbol_place(&symbol, index);
            const char *line = strrchr(place.source, ':');
            if (any_matches(kind, place.function, strlen(place.function)) ||
                (line && any_matches(kind, place.source, (size_t)(line - place.source))))
                return true;
        }
    }
    return false;
}
