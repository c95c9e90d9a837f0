/* stream.h: the bytes that steer a model. They come from a seed in the tests, and from libFuzzer in
 * the fuzz targets. A stream that has run out gives zeros. */
#ifndef TM_TESTS_STREAM_H
#define TM_TESTS_STREAM_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* A model's assertion. It works in any thread, with or without cmocka. */
#define REQUIRE(condition) require(condition, #condition, __FILE__, __LINE__)

static inline void require(bool holds, const char *condition, const char *file, int line) {
    if (holds)
        return;
    fprintf(stderr, "%s:%d: not true: %s\n", file, line, condition);
    abort();
}

struct stream {
    const uint8_t *bytes; /* or NULL, for bytes made from seed */
    size_t left;
    uint64_t seed;
};

static inline struct stream seeded_stream(uint64_t seed, size_t length) {
    return (struct stream){.left = length, .seed = seed * 0x9E3779B97F4A7C15U};
}

static inline unsigned next_byte(struct stream *stream) {
    if (!stream->left)
        return 0;
    stream->left--;
    if (stream->bytes)
        return *stream->bytes++;
    stream->seed = stream->seed * 6364136223846793005U + 1442695040888963407U;
    return (unsigned)(stream->seed >> 56);
}

/* A number below limit, which is at most 2^32. */
static inline size_t next_below(struct stream *stream, size_t limit) {
    size_t number = 0;
    for (size_t rest = limit - 1; rest; rest >>= 8)
        number = number << 8 | next_byte(stream);
    return number % limit;
}

/* A size of up to about 2^bits. All magnitudes are as likely, and powers of two and their
 * neighbours come often. */
static inline size_t next_size(struct stream *stream, unsigned bits) {
    size_t power = (size_t)1 << next_below(stream, bits + 1);
    if (power >= 32 && next_byte(stream) % 4 == 0)
        return power - 32 + next_below(stream, 64);
    return next_below(stream, power);
}

#endif
