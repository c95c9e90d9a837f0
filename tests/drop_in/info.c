/* info.c: with 10 MB in small blocks and one huge block of 64 MiB live, check mallinfo, and print
 * malloc_info on stdout and malloc_stats on stderr. */
#include <malloc.h>
#include <stdlib.h>

#include "check.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

enum { COUNT = 10000, SIZE = 1000, HUGE_SIZE = 64 << 20, SLACK = 1 << 18 };

int main(void) {
    static void *blocks[COUNT];
    struct mallinfo2 before = mallinfo2();
    size_t usable = 0;
    for (int i = 0; i < COUNT; i++)
        usable += malloc_usable_size(blocks[i] = malloc(SIZE));
    void *huge = malloc(HUGE_SIZE);

    struct mallinfo2 now = mallinfo2();
    CHECK(now.uordblks - before.uordblks >= usable);
    CHECK_AT_MOST(now.uordblks - before.uordblks, usable + SLACK);
    CHECK(now.hblks == 1 && now.hblkhd >= HUGE_SIZE && now.arena == now.uordblks + now.fordblks);
    CHECK((size_t)mallinfo().uordblks == now.uordblks && (size_t)mallinfo().hblkhd == now.hblkhd);
    malloc_stats();
    CHECK(malloc_info(1, stdout) != 0 && malloc_info(0, stdout) == 0);

    free(huge);
    for (int i = 0; i < COUNT; i++)
        free(blocks[i]);
    CHECK_AT_MOST(mallinfo2().uordblks, before.uordblks + SLACK);
    CHECK(mallinfo2().hblks == 0);
    return 0;
}
