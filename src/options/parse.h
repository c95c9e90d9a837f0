/* parse.h: read switches, sizes, times and numbers the way people type them.
 *
 * Each parser ignores case and surrounding blanks, and does not depend on the locale. It returns
 * false, leaving *value alone, for text that it does not understand or that overflows a size_t. */
#ifndef TM_OPTIONS_PARSE_H
#define TM_OPTIONS_PARSE_H

#include <stdbool.h>
#include <stddef.h>

/* 1, on, true or yes; 0, off, false or no. */
bool tm_parse_switch(const char *text, size_t *value);

/* The same, or auto for TM_AUTO. */
bool tm_parse_switch_auto(const char *text, size_t *value);

/* Bytes: 4096, 512M, 1g, 2GiB, 1.5G, 64 MB, unlimited (or never, or none).
 * Every unit is a power of 1024. */
bool tm_parse_size(const char *text, size_t *value);

/* Milliseconds: 250, 250ms, 2s, 0.5s, 1min, 1h, unlimited. */
bool tm_parse_time(const char *text, size_t *value);

/* A whole number in decimal. */
bool tm_parse_number(const char *text, size_t *value);

/* A signal that a program can spare, such as USR2, SIGUSR2 or 12; or off, for 0. */
bool tm_parse_signal(const char *text, size_t *value);

/* The length of text, which is below TM_TEXT_BYTES. Quotes around it are refused: no shell has
 * taken them off, and they are seldom meant. */
enum { TM_TEXT_BYTES = 1024 };
bool tm_parse_text(const char *text, size_t *value);

/* The same for a file's name. Words such as off and none give 0; on, 1 and - are refused. */
bool tm_parse_path(const char *text, size_t *value);

/* The start of text without the blanks around it, and in *length its length. */
const char *tm_trim_blanks(const char *text, size_t *length);

/* Whether the length bytes at text spell word, which is in lower case. '-' may stand for '_'. */
bool tm_spells(const char *text, size_t length, const char *word);

#endif
