/* profile.c: samples fall on the allocated bytes as a Poisson process. So a block is sampled with
 * the chance p = 1 - exp(-cost / rate) whatever came before it, and a sample stands for 1 / p
 * blocks. docs/finding-problems.md describes the file. */
#include "inspect/profile.h"

#include "heap/self.h"
#include "inspect/process.h"
#include "inspect/symbols.h"
#include "inspect/trailer.h"
#include "inspect/vector.h"
#include "os/file.h"
#include "os/proc.h"
#include "tmmalloc/stats.h"

#include <errno.h>

enum { BLOCK_PARTS = 256 }; /* an estimate counts blocks in parts */

/* Relaxed, as are the stacks' estimates. Threads that race here blur the peak a little. */
static _Atomic uint64_t all_live, highest, peak_number, draws;

static uint64_t load(_Atomic uint64_t *figure) {
    return atomic_load_explicit(figure, memory_order_relaxed);
}

static void store(_Atomic uint64_t *figure, uint64_t value) {
    atomic_store_explicit(figure, value, memory_order_relaxed);
}

static uint64_t add(_Atomic uint64_t *figure, uint64_t n) {
    return atomic_fetch_add_explicit(figure, n, memory_order_relaxed) + n;
}

/* A number above 0 and up to 1, by the SplitMix64 method: a scrambled counter. */
static double uniform(void) {
    uint64_t bits = tm_os.secret + add(&draws, 0x9E3779B97F4A7C15U);
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBU;
    return (double)(int64_t)((bits >> 24) + 1) / (double)(INT64_C(1) << 40);
}

/* These two spare the library libm, and are good to five digits. */
static double minus_log(double x) {
    double sum = 0;
    while (x < 0.7) {
        x *= 2;
        sum += 0.6931471805599453;
    }
    double t = (1 - x) / (1 + x);
    return sum + 2 * t * (1 + t * t * (1.0 / 3 + t * t / 5));
}

static double one_minus_exp_minus(double x) {
    if (x > 32)
        return 1;
    double p = x / 1024 * (1 - x / 2048);
    for (int doubling = 0; doubling < 10; doubling++)
        p *= 2 - p;
    return p;
}

size_t tm_profile_gap(void) {
    if (!tm_watching.rate)
        return 0;
    double gap = minus_log(uniform()) * (double)tm_watching.rate;
    return gap < (double)(PTRDIFF_MAX / 2) ? (size_t)gap : PTRDIFF_MAX / 2;
}

/* A stack notes its share of the last peak just before its first change after it. */
static uint64_t bytes_at_peak(struct tm_stack *stack) {
    return load(load(&stack->peak_number) == load(&peak_number) ? &stack->peak_bytes
                                                                : &stack->live.bytes);
}

static uint64_t blocks_at_peak(struct tm_stack *stack) {
    return load(load(&stack->peak_number) == load(&peak_number) ? &stack->peak_blocks
                                                                : &stack->live.blocks);
}

static void count(tm_stack_id id, size_t size, bool allocated) {
    double cost = (double)size + TM_CALL_COST;
    double weight = tm_watching.rate ? 1 / one_minus_exp_minus(cost / (double)tm_watching.rate) : 1;
    uint64_t bytes = (uint64_t)(weight * (double)size), blocks = (uint64_t)(weight * BLOCK_PARTS);
    struct tm_stack *stack = tm_stack_at(id);
    store(&stack->peak_bytes, bytes_at_peak(stack));
    store(&stack->peak_blocks, blocks_at_peak(stack));
    store(&stack->peak_number, load(&peak_number));
    add(&stack->live.bytes, allocated ? bytes : -bytes);
    add(&stack->live.blocks, allocated ? blocks : -blocks);
    uint64_t now = add(&all_live, allocated ? bytes : -bytes);
    if (!allocated)
        return;
    add(&stack->total.bytes, bytes);
    add(&stack->total.blocks, blocks);
    if (now > load(&highest)) {
        store(&highest, now);
        add(&peak_number, 1);
    }
}

void tm_profile_add(tm_stack_id stack, size_t size) { count(stack, size, true); }

void tm_profile_remove(tm_stack_id stack, size_t size) { count(stack, size, false); }

/* Other threads change the two between their loads, and pprof refuses bytes without a block. */
static void write_estimate(struct tm_out *out, struct tm_estimate *estimate) {
    unsigned long long bytes = load(&estimate->bytes);
    unsigned long long blocks = (load(&estimate->blocks) + BLOCK_PARTS / 2) / BLOCK_PARTS;
    tm_out(out, "%llu: %llu", blocks ? blocks : bytes != 0, bytes);
}

static void write_figures(struct tm_out *out, struct tm_estimate *live, struct tm_estimate *total) {
    write_estimate(out, live);
    tm_out(out, " [");
    write_estimate(out, total);
    tm_out(out, "] @");
}

static TM_COLD void want_symbols(struct tm_stack *stack, void *unused) {
    (void)unused;
    if (load(&stack->total.blocks))
        tm_symbols_want(stack);
}

void tm_profile_prepare(void) {
    tm_stacks_each(want_symbols, NULL);
    tm_symbols_resolve();
}

struct sums {
    struct tm_estimate live, total;
};

static TM_COLD void add_up(struct tm_stack *stack, void *context) {
    struct sums *sums = context;
    add(&sums->live.bytes, load(&stack->live.bytes));
    add(&sums->live.blocks, load(&stack->live.blocks));
    add(&sums->total.bytes, load(&stack->total.bytes));
    add(&sums->total.blocks, load(&stack->total.blocks));
}

static TM_COLD void write_stack(struct tm_stack *stack, void *out) {
    if (!load(&stack->total.blocks))
        return;
    tm_out(out, "# peak %llu\n# peak-blocks %llu\n", (unsigned long long)bytes_at_peak(stack),
           (unsigned long long)(blocks_at_peak(stack) + BLOCK_PARTS / 2) / BLOCK_PARTS);
    write_figures(out, &stack->live, &stack->total);
    for (unsigned i = 0; i < stack->depth; i++)
        tm_out(out, " 0x%zx", (size_t)stack->frames[i]);
    tm_out(out, stack->depth ? "\n" : " 0x1\n");
}

static void write_symbol(struct tm_out *out, const struct tm_symbol *symbol) {
    tm_out(out, "# symbol [\"0x%zx\",", (size_t)symbol->address);
    tm_out_json(out, tm_symbol_place(symbol, symbol->places - 1).function);
    tm_out(out, ",");
    tm_out_json(out, symbol->module ? symbol->module->path : "");
    tm_out(out, ",\"0x%zx\",[", (size_t)tm_symbol_in_file(symbol));
    for (size_t i = 0; i < symbol->places; i++) {
        tm_out(out, i ? ",[" : "[");
        tm_out_json(out, tm_symbol_place(symbol, i).function);
        tm_out(out, ",");
        tm_out_json(out, tm_symbol_place(symbol, i).source);
        tm_out(out, "]");
    }
    tm_out(out, "]]\n");
}

/* By address, as in /proc: pprof takes the first for the program. */
static void write_modules(struct tm_out *out) {
    struct entry {
        uintptr_t start;
        const struct tm_module *module;
    } * entry;
    struct tm_vector list = {.item_size = sizeof *entry};
    for (const struct tm_module *module = tm_modules_first(); module; module = module->next)
        if ((entry = tm_vector_add(&list, 1)))
            *entry = (struct entry){module->code_start + module->shift, module};
    tm_vector_sort(&list);
    for (size_t i = 0; i < list.count; i++) {
        entry = tm_vector_at(&list, i);
        tm_out(out, "%08zx-%08zx r-xp %08llx 00:00 0 ", (size_t)entry->start,
               (size_t)(entry->module->code_end + entry->module->shift),
               (unsigned long long)entry->module->code_offset);
        tm_out_name(out, entry->module->path);
        tm_out(out, "\n");
    }
    tm_vector_free(&list);
}

static TM_NOINLINE void write_header(struct tm_out *out) {
    struct sums sums = {0};
    tm_stats stats;
    tm_stacks_each(add_up, &sums);
    tm_get_stats(NULL, &stats, sizeof stats);
    tm_out(out, "heap profile: ");
    write_figures(out, &sums.live, &sums.total);
    tm_out(out, " heapprofile\n# {\"format\":\"tmmalloc-profile\",\"version\":1,\"program\":");
    tm_out_json(out, program_invocation_short_name);
    tm_out(out, ",\"pid\":%d,\"rate\":%zu", tm_process_id(), tm_watching.rate);
    tm_out(out, ",\"started\":%llu,\"peak_bytes\":%zu,\"peak_resident_bytes\":%zu}\n",
           (unsigned long long)tm_process_started(), stats.peak_bytes, tm_proc_peak_resident());
}

void tm_profile_print(struct tm_out *out) {
    write_header(out);
    tm_stacks_each(write_stack, out);
    for (size_t i = 0; tm_symbol_at(i); i++)
        write_symbol(out, tm_symbol_at(i));
    tm_out(out, "\nMAPPED_LIBRARIES:\n");
    write_modules(out);
    tm_out(out, "# end\n");
}

struct site {
    uintptr_t key; /* falls as the bytes rise */
    struct tm_stack *stack;
};

static TM_COLD void list_site(struct tm_stack *stack, void *sites) {
    uint64_t bytes = bytes_at_peak(stack);
    struct site *site = bytes ? tm_vector_add(sites, 1) : NULL;
    if (site)
        *site = (struct site){~(uintptr_t)bytes, stack};
}

void tm_profile_print_top(struct tm_out *out, size_t most) {
    struct tm_vector list = {.item_size = sizeof(struct site)};
    tm_stacks_each(list_site, &list);
    tm_vector_sort(&list);
    const struct site *sites = (const struct site *)list.items;
    size_t count = tm_min(most, list.count);
    for (size_t i = 0; i < count; i++)
        tm_symbols_want(sites[i].stack);
    tm_symbols_resolve();
    tm_out_process(out);
    uint64_t peak = load(&highest);
    if (count)
        tm_out(out, "%s%s live at the peak\n", tm_watching.rate ? "about " : "",
               tm_size_text(peak).text);
    else
        tm_out(out, "no allocation was sampled: lower profile_rate\n");
    for (size_t i = 0; i < count; i++) {
        uint64_t bytes = ~sites[i].key;
        tm_out(out, "tmmalloc:   %s (%d%%), allocated at\n", tm_size_text(bytes).text,
               (int)(100 * (double)bytes / (double)(peak > bytes ? peak : bytes) + 0.5));
        tm_symbols_write_stack(sites[i].stack, out);
    }
    tm_vector_free(&list);
}
