/* out.c: the buffer and the escaping behind out.h. */
#include "inspect/out.h"

#include "os/file.h"
#include "pool/compiler.h"

#include <errno.h>
#include <stdio.h>

enum { PIECE_BYTES = 256 };

int tm_out_flush(struct tm_out *out) {
    if (!out->error && !tm_file_write(out->fd, out->text, out->length))
        out->error = errno;
    out->length = 0;
    return out->error;
}

void tm_out(struct tm_out *out, const char *format, ...) {
    if (out->length + PIECE_BYTES > sizeof out->text)
        tm_out_flush(out);
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(out->text + out->length, PIECE_BYTES, format, arguments);
    va_end(arguments);
    out->length += length < 0 ? 0 : tm_min((size_t)length, PIECE_BYTES - 1);
}

static void put(struct tm_out *out, unsigned char c) {
    if (out->length == sizeof out->text)
        tm_out_flush(out);
    out->text[out->length++] = (char)c;
}

void tm_out_name(struct tm_out *out, const char *text) {
    for (const unsigned char *at = (const unsigned char *)text; *at; at++)
        put(out, *at < ' ' || *at == 0x7F ? '?' : *at);
}

/* The length of the well-formed UTF-8 sequence at text (RFC 3629), or 0. */
static size_t utf8_length(const unsigned char *text) {
    unsigned lead = text[0];
    size_t length = lead < 0x80                  ? 1
                    : lead < 0xC2 || lead > 0xF4 ? 0
                                                 : 2U + (lead >= 0xE0) + (lead >= 0xF0);
    unsigned least = lead == 0xE0 ? 0xA0 : lead == 0xF0 ? 0x90 : 0x80;
    unsigned most = lead == 0xED ? 0x9F : lead == 0xF4 ? 0x8F : 0xBF;
    for (size_t i = 1; i < length; i++, least = 0x80, most = 0xBF)
        if (text[i] < least || text[i] > most)
            return 0;
    return length;
}

void tm_out_json(struct tm_out *out, const char *text) {
    put(out, '"');
    for (const unsigned char *at = (const unsigned char *)text; *at;) {
        size_t length = utf8_length(at);
        if (!length || *at < ' ' || *at == '"' || *at == '\\') {
            tm_out(out, "\\u%04x", length ? *at : 0xFFFDU);
            at++;
            continue;
        }
        while (length--)
            put(out, *at++);
    }
    put(out, '"');
}

struct tm_size_text tm_size_text(uint64_t bytes) {
    struct tm_size_text size;
    unsigned unit = 0;
    while (unit < 4 && bytes >> (10 * unit + 10))
        unit++;
    unsigned long long tenths = unit ? ((bytes >> (10 * unit - 10)) * 10 + 512) / 1024 : 0;
    if (unit)
        snprintf(size.text, sizeof size.text, "%llu.%llu %ciB", tenths / 10, tenths % 10,
                 " KMGT"[unit]);
    else
        snprintf(size.text, sizeof size.text, "%u byte%s", (unsigned)bytes, tm_plural(bytes));
    return size;
}

struct tm_size_text tm_time_text(uint64_t ns) {
    struct tm_size_text time;
    bool is_long = ns >= 1000000;
    unsigned long long tenths = is_long ? (ns + 50000) / 100000 : (ns + 50) / 100;
    snprintf(time.text, sizeof time.text, "%llu.%llu %s", tenths / 10, tenths % 10,
             is_long ? "ms" : "us");
    return time;
}
