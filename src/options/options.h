/* options.h: the current value of every option in options.def. */
#ifndef TM_OPTIONS_H
#define TM_OPTIONS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define TM_NEVER SIZE_MAX
#define TM_AUTO 2

enum tm_option {
#define TM_OPTION(name, kind, initial, when, help) TM_OPTION_##name,
#include "options/options.def"
#undef TM_OPTION
    TM_OPTION_COUNT
};

/* Hold the defaults from load time on. Relaxed: a value stands alone and publishes nothing. */
extern __attribute__((visibility("hidden"))) _Atomic size_t tm_option_values[TM_OPTION_COUNT];

/* The value of an option that is not text: tm_option(purge_delay). */
#define tm_option(name)                                                                            \
    atomic_load_explicit(&tm_option_values[TM_OPTION_##name], memory_order_relaxed)

/* The value of a TEXT or PATH option; "" when it is not set. tm_option() gives its length. Setting
 * it again rewrites the text in place, so an option that other threads read should be START_UP. */
const char *tm_option_text(enum tm_option option);

/* Read every TMMALLOC_* variable, with one line on stderr for each bad one. Allocates nothing,
 * and reads nothing in a setuid program, or in one that the option program does not name. Returns
 * false, having read nothing, if libc has not set up the environment yet. */
bool tm_options_read_environment(void);

/* Parse and store one option for tm_option_set(). Returns which, or -1 after one line on stderr. */
int tm_options_set(const char *name, const char *value);

/* The option called by the length bytes at name, in either case and with '-' or '_', or -1. */
int tm_options_find(const char *name, size_t length);

/* NULL if value suits option at start-up. Otherwise what the option accepts, as words for a
 * message. */
const char *tm_options_check(enum tm_option option, const char *value);

#endif
