/* test_rc_model.c: random graphs of counted objects, against their model. */
#include "rc_nodes.h"

#include "../models/rc_model.h"

enum { SEEDS = 150 };

static void random_graphs_agree_with_the_model(void **state) {
    (void)state, (void)node_type;
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        if (seed == SEEDS - 20) /* the last rounds have the checks of a debug build */
            tm_rc_check(NULL);
        struct stream stream = seeded_stream(seed, SIZE_MAX);
        rc_model_run(&stream);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {RC_TEST(random_graphs_agree_with_the_model)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
