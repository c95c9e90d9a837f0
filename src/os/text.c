/* text.c: format text and write it out, without allocating and without stdio.
 * Safe at any moment: before libc is set up, inside the heap, and on a small stack. */
#include "os/text.h"

#include <errno.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { LINE_BYTES = 512, MAX_WRITE_ATTEMPTS = 16 };

/* What does not fit is dropped. One byte is always left for the newline. */
struct line {
    size_t length;
    char text[LINE_BYTES];
};

static void put_char(struct line *line, char c) {
    if (line->length < LINE_BYTES - 1)
        line->text[line->length++] = c;
}

static void put_string(struct line *line, const char *string, size_t limit) {
    if (!string)
        string = "(null)";
    for (size_t i = 0; i < limit && i < LINE_BYTES && string[i]; i++) {
        bool control = (unsigned char)string[i] < ' ' || string[i] == '\x7f';
        put_char(line, (char)(control ? '?' : string[i]));
    }
}

static void put_number(struct line *line, size_t number, unsigned base) {
    char digits[3 * sizeof number];
    size_t count = 0;
    do {
        digits[count++] = "0123456789abcdef"[number % base];
        number /= base;
    } while (number);
    while (count)
        put_char(line, digits[--count]);
}

static void put_signed(struct line *line, int number) {
    if (number < 0)
        put_char(line, '-');
    put_number(line, number < 0 ? 0U - (unsigned)number : (unsigned)number, 10);
}

/* Step over prefix if *format starts with it. */
static bool skip(const char **format, const char *prefix) {
    size_t length = strlen(prefix);
    if (strncmp(*format, prefix, length) != 0)
        return false;
    *format += length;
    return true;
}

static void put_formatted(struct line *line, const char *format, va_list arguments) {
    while (*format) {
        if (*format != '%') {
            put_char(line, *format++);
        } else if (skip(&format, "%s")) {
            put_string(line, va_arg(arguments, const char *), SIZE_MAX);
        } else if (skip(&format, "%.*s")) {
            size_t limit = (size_t)va_arg(arguments, int);
            put_string(line, va_arg(arguments, const char *), limit);
        } else if (skip(&format, "%d")) {
            put_signed(line, va_arg(arguments, int));
        } else if (skip(&format, "%zu")) {
            put_number(line, va_arg(arguments, size_t), 10);
        } else if (skip(&format, "%p")) {
            put_string(line, "0x", SIZE_MAX);
            put_number(line, (uintptr_t)va_arg(arguments, void *), 16);
        } else if (skip(&format, "%%")) {
            put_char(line, '%');
        } else {
            /* The type of this argument is unknown, so no later one can be found. */
            put_string(line, format, SIZE_MAX);
            return;
        }
    }
}

static _Atomic int warn_fd = STDERR_FILENO; /* relaxed: it publishes nothing */

void tm_warn_to(int fd) { atomic_store_explicit(&warn_fd, fd, memory_order_relaxed); }

/* A raw system call, because write() is a cancellation point and malloc must not be one. */
static void write_line(const struct line *line) {
    int fd = atomic_load_explicit(&warn_fd, memory_order_relaxed);
    size_t done = 0;
    for (int attempt = 0; attempt < MAX_WRITE_ATTEMPTS && done < line->length; attempt++) {
        long written = syscall(SYS_write, fd, line->text + done, line->length - done);
        if (written >= 0)
            done += (size_t)written;
        else if (errno != EINTR)
            return;
    }
}

static void say(const char *format, va_list arguments) {
    int saved_errno = errno;
    struct line line = {0};
    put_string(&line, "tmmalloc: ", SIZE_MAX);
    put_formatted(&line, format, arguments);
    line.text[line.length++] = '\n';
    write_line(&line);
    errno = saved_errno;
}

void tm_warn(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    say(format, arguments);
    va_end(arguments);
}

void tm_fatal(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    say(format, arguments);
    va_end(arguments);
    abort();
}
