/* file.h: files, without stdio and without allocating. No call here is a cancellation point. */
#ifndef TM_OS_FILE_H
#define TM_OS_FILE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* As open(), close(), read() and write(), which they retry after a signal. Descriptors are closed
 * on exec. */
int tm_file_open(const char *path, int flags);
void tm_file_close(int fd);
ssize_t tm_file_read(int fd, void *buffer, size_t bytes);
bool tm_file_write(int fd, const void *buffer, size_t bytes);

/* Visit each line of a file, without its newline and cut to 1023 bytes. False, with errno set, if
 * the file cannot be read. */
bool tm_file_each_line(const char *path, void (*visit)(char *line, void *context), void *context);

/* A number that changes when the file is replaced or written. 0 if there is no such file. */
uint64_t tm_file_stamp(const char *path);

/* Open a file for writing, as its only writer until it is closed: at its end, or emptied. */
int tm_file_open_alone(const char *path, bool append);

/* Put the working directory in buffer. False if it does not fit. */
bool tm_file_directory(char *buffer, size_t bytes);

int tm_process_id(void);

/* Keep a way to the present standard error, since a program may close that before it exits. */
void tm_stderr_keep(void);

/* Close the spare descriptor, so that a daemon does not hold its parent's pipe open. */
void tm_stderr_drop_spare(void);

/* A descriptor for the file that tm_stderr_keep() saw, and for no other; or -1. */
int tm_stderr_find(void);

#endif
