/* calls.c: a hash table with open addressing, whose keys stay. */
#include "inspect/calls.h"

#include "inspect/process.h"
#include "inspect/suppressions.h"
#include "inspect/symbols.h"
#include "os/os.h"

#include <string.h>

enum { SITE_BITS = 16, SITES = 1 << SITE_BITS, PROBES = 256, KINDS = TM_CALL_FREE + 1 };

/* Relaxed, but for calls, which is counted last and read first: release and acquire. */
struct site {
    _Atomic uint64_t key, calls, bytes, slowest_ns;
    const struct tm_thread_row *_Atomic row;
};

/* After the table come the sites for what finds no room in it, one for each kind of call. */
static struct site *sites;

bool tm_calls_start(void) {
    size_t bytes = tm_round_up((SITES + KINDS) * sizeof *sites, tm_os.page_size);
    if (sites)
        tm_os_unmap(sites, bytes);
    sites = tm_os_map(bytes, tm_os.page_size, 0, false);
    return sites != NULL;
}

/* The rows lie in one small array, so the low bits of an address tell them apart. */
static uint64_t key_of(const struct tm_thread_row *row, tm_stack_id stack, enum tm_call call) {
    return (uint64_t)stack << 32 | (uint32_t)((uintptr_t)row << 4) | (uint32_t)call << 1 | 1;
}

enum { ON_MAIN_THREAD = 8 }; /* the bit of a key that is left */

static tm_stack_id stack_in(uint64_t key) { return (tm_stack_id)(key >> 32); }

static enum tm_call call_in(uint64_t key) { return (enum tm_call)(key >> 1 & 3); }

static struct site *site_for(uint64_t key) {
    size_t first = (size_t)(key * 0x9E3779B97F4A7C15U >> (64 - SITE_BITS));
    for (size_t i = first; i < first + PROBES; i++) {
        struct site *site = &sites[i % SITES];
        uint64_t found = atomic_load_explicit(&site->key, memory_order_relaxed);
        if (!found)
            atomic_compare_exchange_strong_explicit(&site->key, &found, key, memory_order_relaxed,
                                                    memory_order_relaxed);
        if (!found || found == key)
            return site;
    }
    struct site *rest = &sites[SITES + call_in(key)];
    atomic_store_explicit(&rest->key, key_of(NULL, 0, call_in(key)), memory_order_relaxed);
    return rest;
}

/* Each failure means that another thread has raised it. */
static void raise_to(_Atomic uint64_t *most, uint64_t value) {
    uint64_t known = atomic_load_explicit(most, memory_order_relaxed);
    while (known < value && !atomic_compare_exchange_weak_explicit(
                                most, &known, value, memory_order_relaxed, memory_order_relaxed))
        continue;
}

void tm_calls_add(struct tm_thread_row *row, bool is_main, tm_stack_id stack, enum tm_call call,
                  size_t bytes, uint64_t ns) {
    atomic_fetch_add_explicit(&row->calls, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&row->bytes, call == TM_CALL_FREE ? 0 : bytes, memory_order_relaxed);
    raise_to(&row->slowest_ns, ns);
    struct site *site = site_for(key_of(row, stack, call) | (is_main ? ON_MAIN_THREAD : 0));
    atomic_store_explicit(&site->row, row, memory_order_relaxed);
    atomic_fetch_add_explicit(&site->bytes, bytes, memory_order_relaxed);
    raise_to(&site->slowest_ns, ns);
    atomic_fetch_add_explicit(&site->calls, 1, memory_order_release);
}

static void write_count(struct tm_out *out, uint64_t count, enum tm_call call) {
    static const char *const nouns[KINDS] = {
        [TM_CALL_ALLOC] = "allocation", [TM_CALL_REALLOC] = "realloc", [TM_CALL_FREE] = "free"};
    tm_out(out, "%llu %s%s", (unsigned long long)count, nouns[call], tm_plural(count));
}

static void write_site(struct tm_out *out, const struct site *site) {
    const struct tm_stack *stack = tm_stack_at(stack_in(site->key));
    tm_out(out, "tmmalloc:   ");
    write_count(out, site->calls, call_in(site->key));
    tm_out(out, ", %llu byte%s, slowest %s, on ", (unsigned long long)site->bytes,
           tm_plural(site->bytes), tm_time_text(site->slowest_ns).text);
    tm_out_name(out, site->row->name);
    tm_out(out, site->key & ON_MAIN_THREAD ? " (the main thread)" : "");
    tm_out(out, stack->depth ? " at\n" : ", without a known stack\n");
    tm_symbols_write_stack(stack, out);
}

/* libc and std::thread free their records of a thread as it ends. No program can help that. */
static bool ends_a_thread(const struct site *site) {
    const struct tm_stack *stack = tm_stack_at(stack_in(site->key));
    if (call_in(site->key) != TM_CALL_FREE)
        return false;
    for (unsigned i = stack->depth; i--;) {
        struct tm_symbol symbol = tm_symbol_of(stack->frames[i]);
        const char *file = symbol.module ? symbol.module->path : "";
        if (strstr(tm_symbol_place(&symbol, symbol.places - 1).function, "::~_State_impl()"))
            return true;
        if (!strstr(file, "/libc.so") && !strstr(file, "/libstdc++.so"))
            return false;
    }
    return stack->depth != 0;
}

bool tm_calls_report(struct tm_out *out) {
    struct listed {
        uintptr_t order;
        const struct site *site;
    } * listed;
    struct tm_vector list = {.item_size = sizeof *listed};
    for (const struct site *site = sites; site < sites + SITES + KINDS; site++)
        if (atomic_load_explicit(&site->calls, memory_order_acquire) &&
            (listed = tm_vector_add(&list, 1))) {
            *listed = (struct listed){~(uintptr_t)site->slowest_ns, site};
            tm_symbols_want(tm_stack_at(stack_in(site->key)));
        }
    tm_vector_sort(&list);
    tm_symbols_resolve();

    uint64_t counts[KINDS] = {0}, left_out = 0;
    size_t kept = 0;
    listed = (struct listed *)list.items;
    for (size_t i = 0; i < list.count; i++) {
        const struct site *site = listed[i].site;
        if (ends_a_thread(site) ||
            tm_suppressions_match(TM_WATCH_RULE, tm_stack_at(stack_in(site->key)))) {
            left_out += site->calls;
        } else {
            counts[call_in(site->key)] += site->calls;
            listed[kept++] = listed[i];
        }
    }
    bool any = kept || list.failed;
    tm_out_process(out);
    tm_out(out, any ? "the watch saw " : "the watch saw no allocation and no free");
    for (enum tm_call call = 0; any && call <= TM_CALL_FREE; call++) {
        write_count(out, counts[call], call);
        tm_out(out, call == TM_CALL_ALLOC ? ", " : call == TM_CALL_REALLOC ? " and " : "");
    }
    tm_out(out, "\n");
    for (size_t i = 0; i < kept; i++)
        write_site(out, listed[i].site);
    if (left_out)
        tm_out(out, "tmmalloc:   left out, as suppressed or as a thread's own end: %llu call%s\n",
               (unsigned long long)left_out, tm_plural(left_out));
    tm_vector_free(&list);
    return any;
}
