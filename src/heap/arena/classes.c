/* classes.c: the tables behind classes.h. */
#include "heap/arena/classes.h"

/* clang-format off */

/* Eight sizes above from, step apart. */
#define SIZES(from, step)                                                                          \
    (from) + (step),     (from) + 2 * (step), (from) + 3 * (step), (from) + 4 * (step),            \
    (from) + 5 * (step), (from) + 6 * (step), (from) + 7 * (step), (from) + 8 * (step)

const uint32_t tm_class_sizes[TM_CLASSES] = {
    [TM_FIRST_SMALL] = SIZES(0, 16), SIZES(128, 16), SIZES(256, 32), SIZES(512, 64),
    [TM_FIRST_MID] = SIZES(1024, 128), SIZES(2048, 256), SIZES(4096, 512), SIZES(8192, 1024),
                     SIZES(16384, 2048), SIZES(32768, 4096), SIZES(65536, 8192),
                     SIZES(131072, 16384), SIZES(262144, 32768), SIZES(524288, 65536),
    [TM_FIRST_COUNTED] = 16, 24, 32, 40, 48, 56, 64, SIZES(64, 8), SIZES(128, 8), SIZES(192, 8),
};

#define X1(n) (TM_FIRST_SMALL + (n))
#define X2(n) X1(n), X1(n)
#define X4(n) X2(n), X2(n)

/* By size in 16ths, rounded up. */
const uint8_t tm_small_classes[TM_SMALL_MAX / 16 + 1] = {
    X2(0),  X1(1),  X1(2),  X1(3),  X1(4),  X1(5),  X1(6),  X1(7),
    X1(8),  X1(9),  X1(10), X1(11), X1(12), X1(13), X1(14), X1(15),
    X2(16), X2(17), X2(18), X2(19), X2(20), X2(21), X2(22), X2(23),
    X4(24), X4(25), X4(26), X4(27), X4(28), X4(29), X4(30), X4(31),
};

/* The eight classes of a doubling, each of which has 2^d entries. */
/* NOLINTNEXTLINE(bugprone-macro-parentheses): it is a designator. */
#define CLASS(d, i) [((8 + (i)) << (d)) + 1 ... (9 + (i)) << (d)] = TM_FIRST_MID + 8 * (d) + (i)
#define DOUBLING(d)                                                                                \
    CLASS(d, 0), CLASS(d, 1), CLASS(d, 2), CLASS(d, 3),                                            \
    CLASS(d, 4), CLASS(d, 5), CLASS(d, 6), CLASS(d, 7)

/* By size in steps, rounded up. A table is quicker than a bit scan on many processors. */
const uint8_t tm_mid_classes[TM_MID_MAX / TM_MID_STEP + 1] = {
    [TM_SMALL_MAX / TM_MID_STEP] = TM_FIRST_MID - 1,
    DOUBLING(0), DOUBLING(1), DOUBLING(2), DOUBLING(3), DOUBLING(4),
    DOUBLING(5), DOUBLING(6), DOUBLING(7), DOUBLING(8), DOUBLING(9),
};
/* clang-format on */
