/* target.h: libFuzzer's entry point. Each target defines fuzz(), which gets the input as a stream.
 */
#ifndef TM_TESTS_FUZZ_TARGET_H
#define TM_TESTS_FUZZ_TARGET_H

#include "../models/stream.h"

static void fuzz(struct stream *stream);

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);
int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size) {
    fuzz(&(struct stream){.bytes = bytes, .left = size});
    return 0;
}

#endif
