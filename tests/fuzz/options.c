/* options.c: fuzz the option parser. An input is NAME=VALUE. The value must read as a second,
 * naive parser reads it, and the whole, as an environment variable, may change only its option. */
#include "options/options.h"
#include "options/parse.h"
#include "target.h"

#include <ctype.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PREFIX "TMMALLOC_"

enum { MOST = 2000 };

/* Each list has the spellings of one meaning, with a blank on either side of each. */
struct meaning {
    const char *spellings;
    uint64_t value;
};

static const struct meaning switches[] = {{" 1 on true yes ", 1}, {" 0 off false no ", 0}, {0}};
static const struct meaning no_bound[] = {{" unlimited never none ", SIZE_MAX}, {0}};
static const struct meaning no_unit[] = {{"  ", 1}, {0}};
static const struct meaning sizes[] = {
    {"  b bytes ", 1},          {" k kb ki kib ", 1 << 10},    {" m mb mi mib ", 1 << 20},
    {" g gb gi gib ", 1 << 30}, {" t tb ti tib ", 1ULL << 40}, {0}};
static const struct meaning times[] = {{"  ms msec ", 1},
                                       {" s sec second seconds ", 1000},
                                       {" m min minute minutes ", 60000},
                                       {" h hour hours ", 3600000},
                                       {0}};

static bool is_blank(char c) { return c && strchr(" \t\r\n", c); }

static const char *after_blanks(const char *text) {
    while (is_blank(*text))
        text++;
    return text;
}

static const struct meaning *meaning_of(const char *text, const struct meaning *meanings) {
    char word[MOST + 3] = " ", *end = word + 1;
    for (text = after_blanks(text); *text && !is_blank(*text); text++)
        *end++ = (char)tolower((unsigned char)*text);
    *end = ' ';
    while (meanings->spellings && !strstr(meanings->spellings, word))
        meanings++;
    return meanings->spellings && !*after_blanks(text) ? meanings : NULL;
}

/* Long multiplication of all the digits by the unit, and then the point goes back in. */
static bool read_quantity(const char *text, const struct meaning *units, size_t *value) {
    enum { ROOM = 16 }; /* for the digits that a unit adds */
    unsigned char digits[ROOM + MOST] = {0};
    size_t count = ROOM, point = 0;
    for (text = after_blanks(text); isdigit((unsigned char)*text) || (*text == '.' && !point);
         text++)
        if (*text == '.')
            point = count;
        else
            digits[count++] = (unsigned char)(*text - '0');
    point = point ? point : count;
    const struct meaning *unit = meaning_of(text, units);
    if (count == ROOM || !unit || (unit->value == 1 && count - point == 3))
        return false;
    for (uint64_t carry = 0; count--; carry /= 10) {
        if (unit->value == 1 && count >= point && digits[count])
            return false;
        carry += digits[count] * unit->value;
        digits[count] = (unsigned char)(carry % 10);
    }
    size_t total = 0;
    for (size_t i = 0; i < point; i++) {
        if (total > (SIZE_MAX - digits[i]) / 10)
            return false;
        total = total * 10 + digits[i];
    }
    *value = total;
    return true;
}

static void compare(const char *text, bool (*parse)(const char *, size_t *),
                    const struct meaning *words, const struct meaning *units) {
    const struct meaning *word = words ? meaning_of(text, words) : NULL;
    size_t found = 12345, expected = word ? (size_t)word->value : found;
    REQUIRE(parse(text, &found) == (word || (units && read_quantity(text, units, &expected))));
    REQUIRE(found == expected);
}

/* The number of lines that reading one variable prints. */
static size_t lines_on_reading(char *variable) {
    int saved = dup(STDERR_FILENO), file = memfd_create("stderr", 0);
    char **environment = environ, printed[4096];
    dup2(file, STDERR_FILENO);
    environ = (char *[]){variable, NULL};
    tm_options_read_environment();
    environ = environment;
    dup2(saved, STDERR_FILENO);
    size_t lines = 0;
    for (ssize_t length = pread(file, printed, sizeof printed, 0); length-- > 0;) {
        REQUIRE(printed[length] == '\n' || !iscntrl((unsigned char)printed[length]));
        lines += printed[length] == '\n';
    }
    close(saved);
    close(file);
    return lines;
}

static void fuzz(struct stream *stream) {
    char *variable; /* of just its size, so that a sanitizer guards its end */
    int length = stream->left < MOST ? (int)stream->left : MOST;
    REQUIRE(asprintf(&variable, PREFIX "%.*s", length, (const char *)stream->bytes) > 0);
    const char *name = variable + strlen(PREFIX), *equals = strchr(name, '=');
    const char *value = equals ? equals + 1 : name;
    compare(value, tm_parse_switch, switches, NULL);
    compare(value, tm_parse_size, no_bound, sizes);
    compare(value, tm_parse_time, no_bound, times);
    compare(value, tm_parse_number, NULL, no_unit);

    size_t before[TM_OPTION_COUNT];
    for (int option = 0; option < TM_OPTION_COUNT; option++)
        before[option] = tm_option_values[option];
    bool is_set = equals && *after_blanks(value);
    int named = is_set ? tm_options_find(name, (size_t)(equals - name)) : -1;
    bool is_good = named >= 0 && !tm_options_check(named, value);
    size_t lines = lines_on_reading(variable);
    REQUIRE(is_good ? lines <= 1 : lines == is_set); /* a good one may lack its companion */
    for (int option = 0; option < TM_OPTION_COUNT; option++) {
        REQUIRE(tm_option_values[option] == before[option] || (is_good && option == named));
        tm_option_values[option] = before[option];
    }
    free(variable);
}
