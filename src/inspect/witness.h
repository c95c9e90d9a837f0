/* witness.h: what `tmmalloc run` and the library tell each other. The command becomes the program,
 * so it leaves a second process behind, which speaks up if the program ends without its reports. */
#ifndef TM_INSPECT_WITNESS_H
#define TM_INSPECT_WITNESS_H

#include <stdatomic.h>
#include <stdbool.h>

/* Holds the command's process id and, if there is a witness, the path of its struct tm_witness. */
#define TM_RUN_VARIABLE "TM_RUN"
#define TM_WITNESS_NAME "tmmalloc-witness"

/* How the command ends when it cannot do what it was asked, as env(1) does. */
enum { TM_RUN_FAILURE = 125 };

/* In shared memory. Sequentially consistent. */
struct tm_witness {
    _Atomic int id;       /* the witness's own */
    _Atomic int running;  /* the last process that was meant, and started its reports */
    _Atomic int reported; /* the last that wrote them */
};

/* Whether `tmmalloc run` was given this process: by its id, or by the option program. */
bool tm_witness_is_meant(void);

/* At the start and in the child of a fork; and after the last reports. */
void tm_witness_note_start(void);
void tm_witness_note_reports(void);

#endif
