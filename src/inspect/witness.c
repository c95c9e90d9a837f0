/* witness.c: the library's side. The memory is mapped at the start, and so stays within reach when
 * the program closes its files or drops its privileges. */
#include "inspect/witness.h"

#include "options/options.h"
#include "os/file.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static struct tm_witness *witness; /* written at the start, and in a new child */

bool tm_witness_is_meant(void) {
    const char *run = secure_getenv(TM_RUN_VARIABLE);
    return run && (tm_option(program) || strtol(run, NULL, 10) == tm_process_id());
}

/* The path leads into /proc, where by now another process may have the witness's id. */
static struct tm_witness *map_witness(const char *path) {
    char target[64] = "";
    if (!path || readlink(path, target, sizeof target - 1) < 0 ||
        strcmp(target, "/memfd:" TM_WITNESS_NAME " (deleted)") != 0)
        return NULL;
    int fd = tm_file_open(path, O_RDWR);
    void *shared = mmap(NULL, sizeof *witness, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    tm_file_close(fd);
    return shared == MAP_FAILED ? NULL : shared;
}

void tm_witness_note_start(void) {
    const char *run = secure_getenv(TM_RUN_VARIABLE);
    if (!run || !tm_witness_is_meant())
        witness = NULL;
    else if (!witness)
        witness = map_witness(strchr(run, '/'));
    if (witness)
        witness->running = tm_process_id();
}

void tm_witness_note_reports(void) {
    if (witness)
        witness->reported = tm_process_id();
}
