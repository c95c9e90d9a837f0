/* out.h: buffered text for a file descriptor. It allocates nothing, and ignores the locale. */
#ifndef TM_INSPECT_OUT_H
#define TM_INSPECT_OUT_H

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Start with the descriptor, and zeros. */
struct tm_out {
    int fd;
    int error; /* of the first write that failed */
    size_t length;
    char text[1024];
};

/* As printf(), for at most 255 bytes. Text from outside goes through the next two instead. */
__attribute__((format(printf, 2, 3))) void tm_out(struct tm_out *out, const char *format, ...);

/* Text of any length: with '?' for each control character, or as a JSON string. */
void tm_out_name(struct tm_out *out, const char *text);
void tm_out_json(struct tm_out *out, const char *text);

/* Write what is buffered. Returns 0, or the errno of the first write that failed. */
int tm_out_flush(struct tm_out *out);

/* A size for people, such as "1.5 MiB". Use as tm_size_text(n).text within one expression. */
struct tm_size_text {
    char text[32];
};
struct tm_size_text tm_size_text(uint64_t bytes);

/* The same for a time, such as "1.5 us". */
struct tm_size_text tm_time_text(uint64_t ns);

static inline const char *tm_plural(uint64_t count) { return count == 1 ? "" : "s"; }

#endif
