/* shadow.h: what a model knows of a live block: where it is, and what it must contain. */
#ifndef TM_TESTS_SHADOW_H
#define TM_TESTS_SHADOW_H

#include "stream.h"

struct shadow {
    unsigned char *block; /* NULL in a vacant entry */
    size_t size;
    unsigned pattern; /* 0 stands for all zeros */
};

/* The next byte that bears the pattern: each of the first 64, then ever fewer, and the last 16. */
static inline size_t shadow_next(const struct shadow *shadow, size_t at) {
    size_t stride = at < 64 ? 1 : at < (256 << 10) ? 1021 : at / 4;
    if (at + 17 >= shadow->size)
        return at + 1;
    return at + stride < shadow->size - 16 ? at + stride : shadow->size - 16;
}

static inline unsigned char shadow_byte(const struct shadow *shadow, size_t at) {
    return shadow->pattern ? (unsigned char)((shadow->pattern + at) | 1) : 0;
}

static inline void shadow_fill(struct shadow *shadow, unsigned pattern) {
    shadow->pattern = pattern + 1;
    for (size_t at = 0; at < shadow->size; at = shadow_next(shadow, at))
        shadow->block[at] = shadow_byte(shadow, at);
}

/* The pattern must have lasted in the first bytes of block, which is the old one or its copy. */
static inline void shadow_check(const struct shadow *shadow, const unsigned char *block,
                                size_t bytes) {
    for (size_t at = 0; at < shadow->size && at < bytes; at = shadow_next(shadow, at))
        REQUIRE(block[at] == shadow_byte(shadow, at));
}

/* One of the count shadows at all must overlap none of the others. */
static inline void shadow_check_apart(const struct shadow *one, const struct shadow *all,
                                      size_t count) {
    uintptr_t start = (uintptr_t)one->block;
    for (const struct shadow *other = all; other < all + count; other++)
        if (other != one && other->block)
            REQUIRE(start - (uintptr_t)other->block >= other->size &&
                    (uintptr_t)other->block - start >= one->size);
}

#endif
