/* pattern.c: shell patterns, matched by going back to the last star. */
#include "options/pattern.h"

#include <string.h>

/* The end of the pattern's element at `at`, if that element matches c. Otherwise NULL. */
static const char *step(const char *at, const char *end, char c) {
    const char *close = *at == '[' ? memchr(at, ']', (size_t)(end - at)) : NULL;
    if (!close)
        return *at == '?' || *at == c ? at + 1 : NULL;
    bool negated = at[1] == '!' || at[1] == '^', listed = false;
    for (at += 1 + negated; at < close; at++) {
        char first = *at;
        if (at[1] == '-' && at + 2 < close)
            at += 2;
        listed |= first <= c && c <= *at;
    }
    return listed != negated ? close + 1 : NULL;
}

static bool matches(const char *at, const char *end, const char *name) {
    const char *after_star = NULL, *starred = NULL, *next;
    while (*name || at < end) {
        if (at < end && *at == '*') {
            after_star = ++at;
            starred = name;
        } else if (*name && at < end && (next = step(at, end, *name))) {
            at = next;
            name++;
        } else if (after_star && *starred) {
            at = after_star;
            name = ++starred;
        } else {
            return false;
        }
    }
    return true;
}

static bool find(const char *patterns, const char *name, bool as_patterns) {
    for (const char *at = patterns; *(at += strspn(at, ", "));) {
        size_t length = strcspn(at, ",");
        if ((strncmp(at, name, length) == 0 && !name[length]) ||
            (as_patterns && matches(at, at + length, name)))
            return true;
        at += length;
    }
    return false;
}

bool tm_names_match(const char *patterns, const char *name) { return find(patterns, name, true); }

bool tm_names_include(const char *patterns, const char *word) {
    return find(patterns, word, false);
}
