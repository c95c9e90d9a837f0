/* drop.c: the longest pause and the peak memory when a list of 10 million is dropped and another is
 * built in its place, with and without a budget. Run as `drop eager|budgeted SCALE`.
 *
 * Every call is timed. As in the latency workloads, several processes make the same calls, and a
 * call's time without the machine's noise is the fastest of them. */
#include "nodes.h"

enum { BUDGET = 1000, PROCESSES = 3 };

struct record {
    size_t peak_bytes;
    uint64_t calmest_ns;
    uint32_t fastest_ns[]; /* the release, then each allocation; 0 until measured */
};

static size_t length;

static void measure(struct record *record, size_t budget) {
    list head = NULL;
    for (size_t i = 0; i < length; i++)
        head = new_list(i, head);
    tm_rc_set_budget(budget);
    uint64_t longest = 0;
    for (size_t call = 0; call <= length; call++) {
        uint64_t start = now_ns();
        if (call) {
            head = new_list(call, head);
        } else {
            tm_rc_release(head);
            head = NULL;
        }
        uint64_t took = now_ns() - start + 1;
        longest = took > longest ? took : longest;
        if (!record->fastest_ns[call] || took < record->fastest_ns[call])
            record->fastest_ns[call] = took < UINT32_MAX ? (uint32_t)took : UINT32_MAX;
    }
    if (tm_rc_backlog())
        die("the allocations did not pay off the backlog");
    if (!record->calmest_ns || longest < record->calmest_ns)
        record->calmest_ns = longest;
    record->peak_bytes = status_bytes("VmHWM:") - status_bytes("RssShmem:");
}

static void run(size_t budget) {
    struct record *record = scratch(sizeof *record + (length + 1) * sizeof(uint32_t), MAP_SHARED);
    for (int i = 0; i < PROCESSES; i++) {
        int status = 1;
        pid_t child = fork();
        if (!child) {
            for (size_t call = 0; call <= length; call += 1024) /* in the peak from the start */
                (void)((volatile uint32_t *)record->fastest_ns)[call];
            measure(record, budget);
            _exit(0);
        }
        if (child < 0 || waitpid(child, &status, 0) < 0 || status)
            die("a measuring process failed");
    }
    uint32_t worst = 0;
    for (size_t call = 0; call <= length; call++)
        worst = record->fastest_ns[call] > worst ? record->fastest_ns[call] : worst;
    printf("{\"worst_us\": %.1f, \"seen_us\": %.1f, \"peak_mib\": %.1f}\n", worst / 1e3,
           (double)record->calmest_ns / 1e3, (double)record->peak_bytes / MIB);
}

static void eager(void) { run(0); }
static void budgeted(void) { run(BUDGET); }

int main(int argc, char **argv) {
    static const struct workload all[] = {{"eager", eager}, {"budgeted", budgeted}};
    double scale = argc > 2 ? strtod(argv[2], NULL) : 1;
    if (!(scale > 0 && scale <= 50))
        die("the scale must be above 0 and at most 50");
    length = (size_t)(10e6 * scale);
    choose(argc, argv, all, COUNT(all))->run();
    return 0;
}
