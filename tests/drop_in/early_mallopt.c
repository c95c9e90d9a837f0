/* early_mallopt.c: a library whose constructor runs before tmmalloc's, and turns mappings off and
 * on again as the first call of all. TMMALLOC_MMAP_THRESHOLD=1M must be what comes back. */
#include <malloc.h>
#include <stdlib.h>

#include "check.h"

__attribute__((constructor)) static void on_load(void) {
    CHECK(mallopt(M_MMAP_MAX, 0) == 1 && mallopt(M_MMAP_MAX, 65536) == 1);
    void *block = malloc(2 << 20);
    printf("huge blocks: %zu\n", mallinfo2().hblks);
    free(block);
}
