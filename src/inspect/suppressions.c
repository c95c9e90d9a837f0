/* suppressions.c: a line is blank, a comment after #, or "leak:PATTERN". A pattern matches anywhere
 * in a name. * stands for any text, and ^ and $ tie it to the name's start and end. */
#include "inspect/suppressions.h"

#include "inspect/symbols.h"
#include "inspect/vector.h"
#include "options/parse.h"
#include "os/file.h"
#include "os/text.h"

#include <errno.h>
#include <string.h>

#define RULE "leak:"
#define BYTE_ORDER_MARK "\xEF\xBB\xBF"

static struct tm_vector patterns = {.item_size = 1}; /* each ends in a zero */

struct reading {
    size_t line, first_bad_line;
};

static void take_line(char *line, void *context) {
    struct reading *reading = context;
    size_t length;
    reading->line++;
    if (strncmp(line, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
        line += strlen(BYTE_ORDER_MARK);
    const char *text = tm_trim_blanks(line, &length);
    if (!length || *text == '#')
        return;
    bool is_rule = strncmp(text, RULE, strlen(RULE)) == 0;
    text = tm_trim_blanks(is_rule ? text + strlen(RULE) : "", &length);
    char *copy = length ? tm_vector_add(&patterns, length + 1) : NULL;
    if (copy) {
        memcpy(copy, text, length);
        copy[length] = '\0';
    } else if (!reading->first_bad_line) {
        reading->first_bad_line = reading->line;
    }
}

void tm_suppressions_read(const char *file) {
    struct reading reading = {0};
    if (!tm_file_each_line(file, take_line, &reading))
        tm_warn("cannot read the suppressions in %s: %s", file, strerror(errno));
    else if (reading.first_bad_line)
        tm_warn("%s, line %zu: ignoring what is not " RULE "PATTERN, in UTF-8", file,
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

static bool any_matches(const char *name, size_t length) {
    for (size_t at = 0; at < patterns.count; at += strlen(patterns.items + at) + 1)
        if (matches(patterns.items + at, name, length))
            return true;
    return false;
}

bool tm_suppressions_match(const struct tm_stack *stack) {
    for (unsigned i = 0; i < stack->depth; i++) {
        struct tm_symbol symbol = tm_symbol_of(stack->frames[i]);
        if (symbol.module && any_matches(symbol.module->path, strlen(symbol.module->path)))
            return true;
        for (size_t index = 0; index < symbol.places; index++) {
            struct tm_place place = tm_symbol_place(&symbol, index);
            const char *line = strrchr(place.source, ':');
            if (any_matches(place.function, strlen(place.function)) ||
                (line && any_matches(place.source, (size_t)(line - place.source))))
                return true;
        }
    }
    return false;
}
