/* aware.c: uses the API, and says whose block libc hands out. */
#include <stdio.h>
#include <string.h>

#include <tmmalloc.h>
#include <tmmalloc/epoch.h>

int main(void) {
    static char *volatile copy;
    copy = strdup(tm_version());
    tm_epoch_enter(); /* inline, with a thread-local variable of the library's */
    printf("%s %s\n", copy, tm_owns(copy) ? "replaced" : "beside");
    tm_epoch_leave();
    return !tm_owns(tm_malloc(1));
}
