/* parse.c: read switches, sizes, times and numbers the way people type them.
 * Pure functions in integer arithmetic: a fraction is exact, then rounded down. */
#include "options/parse.h"

#include <signal.h>
#include <stdint.h>
#include <string.h>

#include "options/options.h"

#define BLANKS " \t\r\n"
#define DIGITS "0123456789"

/* Any of up to four spellings means value. A table ends with an entry that has none. */
struct word {
    char spellings[4][10];
    uint64_t value;
};

static const struct word switches[] = {
    {{"1", "on", "true", "yes"}, 1},
    {{"0", "off", "false", "no"}, 0},
    {{""}, 0},
};
static const struct word automatic[] = {
    {{"auto"}, TM_AUTO},
    {{""}, 0},
};
static const struct word unlimited[] = {
    {{"unlimited", "never", "none"}, TM_NEVER},
    {{""}, 0},
};
static const struct word signals[] = {
    {{"urg", "sigurg"}, SIGURG},     {{"usr1", "sigusr1"}, SIGUSR1},
    {{"usr2", "sigusr2"}, SIGUSR2},  {{"hup", "sighup"}, SIGHUP},
    {{"quit", "sigquit"}, SIGQUIT},  {{"winch", "sigwinch"}, SIGWINCH},
    {{"0", "off", "no", "none"}, 0}, {{""}, 0},
};
static const struct word standard_stream[] = {
    {{"_"}, 1}, /* as tm_spells() reads '-' */
    {{""}, 0},
};
static const struct word size_units[] = {
    {{"b", "bytes"}, 1},
    {{"k", "kb", "ki", "kib"}, 1ULL << 10},
    {{"m", "mb", "mi", "mib"}, 1ULL << 20},
    {{"g", "gb", "gi", "gib"}, 1ULL << 30},
    {{"t", "tb", "ti", "tib"}, 1ULL << 40},
    {{""}, 0},
};
static const struct word time_units[] = {
    {{"ms", "msec"}, 1},
    {{"s", "sec", "second", "seconds"}, 1000},
    {{"m", "min", "minute", "minutes"}, 60ULL * 1000},
    {{"h", "hour", "hours"}, 60ULL * 60 * 1000},
    {{""}, 0},
};
static const struct word no_units[] = {{{""}, 0}};

bool tm_spells(const char *text, size_t length, const char *word) {
    if (strlen(word) != length)
        return false;
    for (size_t i = 0; i < length; i++) {
        int lower = text[i] >= 'A' && text[i] <= 'Z' ? text[i] - 'A' + 'a' : text[i];
        if ((lower == '-' ? '_' : lower) != word[i])
            return false;
    }
    return true;
}

static const char *skip_blanks(const char *text) { return text + strspn(text, BLANKS); }

/* The entry of words that is all of text but for blanks, or NULL. */
static const struct word *find_word(const char *text, const struct word *words) {
    text = skip_blanks(text);
    size_t length = strcspn(text, BLANKS);
    if (length == 0 || *skip_blanks(text + length))
        return NULL;
    for (; words->spellings[0][0]; words++)
        for (size_t i = 0; i < sizeof words->spellings / sizeof words->spellings[0]; i++)
            if (tm_spells(text, length, words->spellings[i]))
                return words;
    return NULL;
}

static bool parse_word(const char *text, const struct word *words, size_t *value) {
    const struct word *word = find_word(text, words);
    if (word)
        *value = (size_t)word->value;
    return word != NULL;
}

/* DIGITS[.DIGITS] [UNIT]. A fraction of the smallest unit is refused: a unit was forgotten. So is
 * 1.000 of it, which is a thousand in much of the world. */
static bool parse_quantity(const char *text, const struct word *units, size_t *value) {
    const char *whole = skip_blanks(text);
    size_t whole_digits = strspn(whole, DIGITS);
    const char *fraction = whole + whole_digits + (whole[whole_digits] == '.');
    size_t fraction_digits = strspn(fraction, DIGITS);
    if (whole_digits + fraction_digits == 0)
        return false;

    uint64_t scale = 1;
    const char *rest = skip_blanks(fraction + fraction_digits);
    if (*rest) {
        const struct word *unit = find_word(rest, units);
        if (!unit)
            return false;
        scale = unit->value;
    }
    if (scale == 1 && (strspn(fraction, "0") < fraction_digits || fraction_digits == 3))
        return false;

    uint64_t part = 0; /* Stays below scale. */
    for (size_t i = fraction_digits; i-- > 0;)
        part = (part + (uint64_t)(fraction[i] - '0') * scale) / 10;

    size_t total = 0;
    for (size_t i = 0; i < whole_digits; i++)
        if (__builtin_mul_overflow(total, 10U, &total) ||
            __builtin_add_overflow(total, (unsigned)(whole[i] - '0'), &total))
            return false;
    if (__builtin_mul_overflow(total, scale, &total) || __builtin_add_overflow(total, part, &total))
        return false;
    *value = total;
    return true;
}

bool tm_parse_switch(const char *text, size_t *value) { return parse_word(text, switches, value); }

bool tm_parse_switch_auto(const char *text, size_t *value) {
    return parse_word(text, automatic, value) || tm_parse_switch(text, value);
}

bool tm_parse_size(const char *text, size_t *value) {
    return parse_word(text, unlimited, value) || parse_quantity(text, size_units, value);
}

bool tm_parse_time(const char *text, size_t *value) {
    return parse_word(text, unlimited, value) || parse_quantity(text, time_units, value);
}

bool tm_parse_number(const char *text, size_t *value) {
    return parse_quantity(text, no_units, value);
}

bool tm_parse_signal(const char *text, size_t *value) {
    size_t number;
    if (parse_word(text, signals, value))
        return true;
    if (!tm_parse_number(text, &number))
        return false;
    bool suits = number >= (size_t)SIGRTMIN && number <= (size_t)SIGRTMAX;
    for (const struct word *named = signals; named->spellings[0][0]; named++)
        suits |= number == named->value;
    if (suits)
        *value = number;
    return suits;
}

const char *tm_trim_blanks(const char *text, size_t *length) {
    text = skip_blanks(text);
    for (*length = strlen(text); *length && strchr(BLANKS, text[*length - 1]);)
        --*length;
    return text;
}

bool tm_parse_text(const char *text, size_t *value) {
    size_t length;
    text = tm_trim_blanks(text, &length);
    bool quoted = length > 1 && strchr("\"'", *text) && text[length - 1] == *text;
    if (length >= TM_TEXT_BYTES || quoted)
        return false;
    *value = length;
    return true;
}

bool tm_parse_path(const char *text, size_t *value) {
    const struct word *word = find_word(text, switches);
    if ((word && !word->value) || find_word(text, unlimited)) {
        *value = 0;
        return true;
    }
    return !word && !find_word(text, standard_stream) && tm_parse_text(text, value);
}
