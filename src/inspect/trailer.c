/* trailer.c: sealing a trailer, and checking the seal. */
#include "inspect/trailer.h"

#include "os/os.h"
#include "pool/annotate.h"

struct tm_watching tm_watching;

static struct tm_trailer *place_of_trailer(const void *block, size_t usable) {
    return (struct tm_trailer *)((char *)block + usable) - 1;
}

#define SCRAMBLE ((uintptr_t)UINT64_C(0x9E3779B97F4A7C15))

static uintptr_t seal_of(const void *block, struct tm_trailer trailer) {
    uintptr_t sum = (((uintptr_t)tm_os.secret ^ (uintptr_t)block) + trailer.size) * SCRAMBLE;
    return ((sum + trailer.allocated_at) * SCRAMBLE + trailer.freed_at) * SCRAMBLE;
}

/* A walk may ask while the block's holder writes. */
__attribute__((no_sanitize("thread"))) TM_NOINLINE struct tm_trailer *
tm_trailer_of(const void *block, size_t usable) {
    struct tm_trailer *trailer = place_of_trailer(block, usable);
    return trailer->seal == seal_of(block, *trailer) && trailer->size < usable ? trailer : NULL;
}

void tm_trailer_write(void *block, size_t usable, struct tm_trailer trailer) {
    trailer.seal = seal_of(block, trailer);
    *place_of_trailer(block, usable) = trailer;
}

__attribute__((no_sanitize("thread"))) bool tm_trailer_says_freed(const void *block,
                                                                  size_t usable) {
    TM_UNCHECKED;
    const struct tm_trailer *trailer = tm_watching.check ? tm_trailer_of(block, usable) : NULL;
    return trailer && trailer->freed_at;
}
