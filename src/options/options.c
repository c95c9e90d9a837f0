/* options.c: store the options of options.def, from the environment or from a call.
 * A bad name or value costs one line on stderr and changes nothing. Nothing here allocates. */
#include "options/options.h"

#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "options/parse.h"
#include "os/text.h"

#define PREFIX "TMMALLOC_"

/* Users' text is cut to SHOWN bytes in a message, so that the explanation after it survives. */
enum { TEXT_BYTES = 1024, SHOWN = 80 };
enum kind { SWITCH, SWITCH_AUTO, SIZE, TIME, NUMBER, TEXT };
enum when { ANY_TIME, START_UP };

static bool parse_text(const char *text, size_t *length) {
    *length = strnlen(text, TEXT_BYTES);
    return *length < TEXT_BYTES;
}

static const struct {
    bool (*parse)(const char *text, size_t *value);
    const char *accepts;
} kinds[] = {
    [SWITCH] = {tm_parse_switch, "1, on, true, yes, 0, off, false or no"},
    [SWITCH_AUTO] = {tm_parse_switch_auto, "on, off or auto"},
    [SIZE] = {tm_parse_size, "a size such as 4096, 512M or 1.5GiB, or none"},
    [TIME] = {tm_parse_time, "a time such as 250ms or 2s, or never"},
    [NUMBER] = {tm_parse_number, "a whole number"},
    [TEXT] = {parse_text, "text of at most 1023 bytes"},
};

/* Only a TEXT option has a buffer, and it always starts empty. */
#define BUFFER_SWITCH NULL
#define BUFFER_SWITCH_AUTO NULL
#define BUFFER_SIZE NULL
#define BUFFER_TIME NULL
#define BUFFER_NUMBER NULL
#define BUFFER_TEXT ((char[TEXT_BYTES]){0})

static const struct {
    const char *name;
    enum kind kind;
    enum when when;
    char *text;
} table[TM_OPTION_COUNT] = {
#define TM_OPTION(name, kind, initial, when, help) {#name, kind, when, BUFFER_##kind},
#include "options/options.def"
#undef TM_OPTION
};

_Atomic size_t tm_option_values[TM_OPTION_COUNT] = {
#define TM_OPTION(name, kind, initial, when, help) (kind) == TEXT ? 0 : (size_t)(initial),
#include "options/options.def"
#undef TM_OPTION
};

static const char all_names[] =
#define TM_OPTION(name, kind, initial, when, help) " " #name
#include "options/options.def"
#undef TM_OPTION
    ;

const char *tm_option_text(enum tm_option option) {
    return table[option].text ? table[option].text : "";
}

int tm_options_find(const char *name, size_t length) {
    for (int option = 0; option < TM_OPTION_COUNT; option++)
        if (tm_spells(name, length, table[option].name))
            return option;
    return -1;
}

const char *tm_options_check(enum tm_option option, const char *value) {
    size_t parsed;
    enum kind kind = table[option].kind;
    return kinds[kind].parse(value, &parsed) ? NULL : kinds[kind].accepts;
}

/* How the user wrote an option's name, for messages. */
struct label {
    const char *text;
    int length;
};

static struct label label_of(const char *text, size_t length) {
    return (struct label){text, length < SHOWN ? (int)length : SHOWN};
}

static int find_or_warn(const char *name, size_t length, struct label label) {
    int option = tm_options_find(name, length);
    if (option < 0)
        tm_warn("%.*s: no such option; the options are%s", label.length, label.text, all_names);
    return option;
}

static bool store_or_warn(int option, const char *value, struct label label) {
    size_t parsed;
    enum kind kind = table[option].kind;
    if (!kinds[kind].parse(value, &parsed)) {
        tm_warn("%.*s: ignoring \"%.*s\": expected %s", label.length, label.text, SHOWN, value,
                kinds[kind].accepts);
        return false;
    }
    if (table[option].text)
        memmove(table[option].text, value, parsed + 1);
    atomic_store_explicit(&tm_option_values[option], parsed, memory_order_relaxed);
    return true;
}

/* entry is "TMMALLOC_NAME=value". An empty value counts as unset, as it does in the shell. */
static void read_variable(const char *entry) {
    size_t length = strcspn(entry, "=");
    if (!entry[length] || !entry[length + 1])
        return;
    struct label label = label_of(entry, length);
    int option = find_or_warn(entry + strlen(PREFIX), length - strlen(PREFIX), label);
    if (option >= 0)
        store_or_warn(option, entry + length + 1, label);
}

bool tm_options_read_environment(void) {
    if (!environ)
        return false;
    /* The test that secure_getenv() makes. It cannot list variables, and we must, to catch typos.
     */
    if (getauxval(AT_SECURE))
        return true;
    for (char **entry = environ; *entry; entry++)
        if (strncmp(*entry, PREFIX, strlen(PREFIX)) == 0)
            read_variable(*entry);
    return true;
}

int tm_options_set(const char *name, const char *value) {
    if (!name || !value) {
        tm_warn("tm_option_set: the %s is NULL", name ? "value" : "name");
        return -1;
    }
    struct label label = label_of(name, strlen(name));
    int option = find_or_warn(name, strlen(name), label);
    if (option < 0)
        return -1;
    if (table[option].when == START_UP) {
        tm_warn("%s: this option is only read at start-up, from the environment", name);
        return -1;
    }
    return store_or_warn(option, value, label) ? option : -1;
}
