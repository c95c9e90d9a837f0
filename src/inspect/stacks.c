/* stacks.c: unwinding through libgcc, which reads the tables that C++ exceptions use, and so needs
 * no frame pointers; and a hash table whose chains only grow. */
#include "inspect/stacks.h"

#include "inspect/modules.h"
#include "os/os.h"
#include "os/proc.h"
#include "os/text.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unwind.h>

#define UNWINDER "libgcc_s.so.1"

#define CHUNK_BYTES TM_MIB

enum { CHUNKS = 1024 };
enum { ENTRY_BYTES = 128 };         /* _start() is shorter on every processor */
enum { CHAIN_BITS = 16, UNIT = 8 }; /* an id counts units */
enum { STRIDES = 1 << 17, STRIDE_MOST = 0xFFFF, OUTERMOST = 1 };

/* All written once by tm_stacks_start(), before the watcher is installed. */
static struct {
    _Unwind_Reason_Code (*backtrace)(_Unwind_Trace_Fn step, void *context);
    _Unwind_Ptr (*address)(struct _Unwind_Context *frame);
    _Unwind_Ptr (*function)(struct _Unwind_Context *frame);
    _Unwind_Word (*stack_pointer)(struct _Unwind_Context *frame);
    _Unwind_Word (*read_register)(struct _Unwind_Context *frame, int number);
} unwinder;
static uintptr_t own_start, own_end; /* this library's code, unless it is part of the program */
static uintptr_t entry_point;
static bool uses_strides;
static struct tables {
    _Atomic uint64_t strides[STRIDES];           /* relaxed: an entry stands alone */
    _Atomic tm_stack_id chains[1 << CHAIN_BITS]; /* pushed with release, read with acquire */
    char *_Atomic chunks[CHUNKS]; /* of stacks. Each is set once; relaxed: it holds only zeros */
} * tables;

static _Atomic size_t used = sizeof(struct tm_stack); /* relaxed: it only divides the table */

/* A frame: where it resumes, and its stack pointer. */
struct place {
    uintptr_t address, top;
};

struct trace {
    uintptr_t caller; /* 0 once it has been passed */
    unsigned depth, most;
    struct place last;
    uintptr_t frames[TM_FRAMES_MOST];
};

/* False once the trace is complete. */
static bool add_frame(struct trace *trace, uintptr_t address) {
    if (trace->caller)
        trace->caller = address == trace->caller ? 0 : trace->caller;
    else if (address && (trace->depth || address < own_start || address >= own_end))
        trace->frames[trace->depth++] = address;
    return address && trace->depth < trace->most;
}

/* Strides -------------------------------------------------------------------------------------- */

/* The unwinder is slow. So where a return address lies just below the stack pointer, as on x86, the
 * distance from each place to the next is remembered, and a known stack is read off directly. Each
 * pair of places is remembered too, since alloca() can give one place several distances.
 * An entry is the high bits of a key, above a distance. */

static uint64_t key_of(uint64_t before, struct place place) {
    uint64_t key =
        ((before + place.address) * 0x9E3779B97F4A7C15U ^ place.top) * 0xBF58476D1CE4E5B9U;
    return key ^ key >> 29;
}

static void remember(uint64_t key, uintptr_t stride) {
    atomic_store_explicit(&tables->strides[key % STRIDES], (key & ~(uint64_t)STRIDE_MOST) | stride,
                          memory_order_relaxed);
}

/* 0 if it is not known. */
static uintptr_t recall(uint64_t key) {
    uint64_t entry = atomic_load_explicit(&tables->strides[key % STRIDES], memory_order_relaxed);
    return (entry ^ key) > STRIDE_MOST ? 0 : (uintptr_t)entry & STRIDE_MOST;
}

static uintptr_t address_below(uintptr_t top) { return ((const uintptr_t *)top)[-1]; }

static void learn(struct place place, struct place next) {
    uintptr_t stride = next.top - place.top;
    uint64_t key = key_of(0, place);
    if (!next.address) {
        remember(key, OUTERMOST);
    } else if (stride <= STRIDE_MOST && address_below(next.top) == next.address) {
        remember(key, stride);
        remember(key_of(key, next), stride);
    }
}

/* False at the first step that is not known. */
static bool retrace(struct trace *trace, struct place place) {
    while (add_frame(trace, place.address)) {
        uint64_t key = key_of(0, place);
        uintptr_t stride = recall(key);
        if (stride <= OUTERMOST)
            return stride == OUTERMOST;
        place.top += stride;
        place.address = address_below(place.top);
        if (!recall(key_of(key, place)))
            return false;
    }
    return true;
}

/* The unwinder --------------------------------------------------------------------------------- */

static _Unwind_Reason_Code take_frame(struct _Unwind_Context *frame, void *context) {
    struct trace *trace = context;
    struct place place = {unwinder.address(frame), unwinder.stack_pointer(frame)};
    if (uses_strides && trace->last.address)
        learn(trace->last, place);
    trace->last = place;
    return add_frame(trace, place.address) ? _URC_NO_REASON : _URC_END_OF_STACK;
}

static TM_NOINLINE bool try_unwinder(void *library) {
    if (!library)
        return false;
    *(void **)&unwinder.backtrace = dlsym(library, "_Unwind_Backtrace");
    *(void **)&unwinder.address = dlsym(library, "_Unwind_GetIP");
    *(void **)&unwinder.function = dlsym(library, "_Unwind_GetRegionStart");
    *(void **)&unwinder.stack_pointer = dlsym(library, "_Unwind_GetCFA");
    *(void **)&unwinder.read_register = dlsym(library, "_Unwind_GetGR");
    struct trace trace = {.caller = (uintptr_t)__builtin_return_address(0), .most = 1};
    if (unwinder.backtrace && unwinder.address && unwinder.stack_pointer)
        unwinder.backtrace(take_frame, &trace);
    if (trace.caller)
        unwinder.backtrace = NULL;
    return !trace.caller;
}

/* A copy of our own is best: the program's allocates under its lock once a JIT has registered code
 * with it, and would wait for itself. The loaders are looked up, since naming them makes every
 * static link warn. */
static bool load_unwinder(void) {
    void *(*open_apart)(long space, const char *name, int flags),
        *(*open)(const char *name, int flags);
    *(void **)&open_apart = dlsym(RTLD_DEFAULT, "dlmopen");
    *(void **)&open = dlsym(RTLD_DEFAULT, "dlopen");
    const long new_space = -1; /* LM_ID_NEWLM */
    bool loaded = (open_apart && try_unwinder(open_apart(new_space, UNWINDER, RTLD_NOW))) ||
                  (open && try_unwinder(open(UNWINDER, RTLD_NOW)));
    dlerror(); /* a failure here is not the program's to find */
    return loaded;
}

static void note_own_code(const struct tm_mapping *mapping, void *unused) {
    (void)unused;
    uintptr_t bytes = mapping->end - mapping->start;
    if ((uintptr_t)note_own_code - mapping->start < bytes &&
        entry_point - mapping->start >= bytes) {
        own_start = mapping->start;
        own_end = mapping->end;
    }
}

static bool provide_chunk(size_t index) {
    if (atomic_load_explicit(&tables->chunks[index], memory_order_relaxed))
        return true;
    char *none = NULL, *chunk = tm_os_map(CHUNK_BYTES, tm_os.page_size, 0, false);
    if (chunk &&
        !atomic_compare_exchange_strong_explicit(&tables->chunks[index], &none, chunk,
                                                 memory_order_relaxed, memory_order_relaxed))
        tm_os_unmap(chunk, CHUNK_BYTES);
    return chunk != NULL;
}

bool tm_stacks_start(bool every_block) {
    if (tables)
        return provide_chunk(0);
    uses_strides = every_block; /* for a few samples, their table costs more than it saves */
    tables = tm_os_map(tm_round_up(sizeof *tables, tm_os.page_size), tm_os.page_size, 0, false);
    if (!tables || !provide_chunk(0)) {
        tm_warn("no memory for call stacks: raise the limit on address space (ulimit -v)");
        return false;
    }
    entry_point = getauxval(AT_ENTRY);
    tm_proc_each_mapping(note_own_code, NULL);
    if (!load_unwinder())
        tm_warn("cannot load " UNWINDER ", so reports will lack call stacks");
    return true;
}

struct tm_stack *tm_stack_at(tm_stack_id id) {
    size_t at = id == TM_STACK_UNKNOWN ? 0 : (size_t)id * UNIT;
    char *chunk = atomic_load_explicit(&tables->chunks[at / CHUNK_BYTES], memory_order_relaxed);
    return (struct tm_stack *)(chunk + at % CHUNK_BYTES);
}

/* 0 if there is no room. What would straddle two chunks is left unused. */
static tm_stack_id make_room(size_t bytes) {
    while (atomic_load_explicit(&used, memory_order_relaxed) < CHUNKS * CHUNK_BYTES) {
        size_t at = atomic_fetch_add_explicit(&used, bytes, memory_order_relaxed);
        if (at % CHUNK_BYTES + bytes <= CHUNK_BYTES && at / CHUNK_BYTES < CHUNKS)
            return provide_chunk(at / CHUNK_BYTES) ? (tm_stack_id)(at / UNIT) : 0;
    }
    return 0;
}

/* Two threads may add the same stack at once. It then has two entries, which readers add up. */
static tm_stack_id intern(const uintptr_t *frames, unsigned depth) {
    uint64_t hash = 0;
    for (unsigned i = 0; i < depth; i++)
        hash = ((hash ^ hash >> 32) + frames[i]) * 0x9E3779B97F4A7C15U;
    _Atomic tm_stack_id *chain = &tables->chains[hash >> (64 - CHAIN_BITS)];
    tm_stack_id first = atomic_load_explicit(chain, memory_order_acquire);
    size_t frame_bytes = depth * sizeof *frames;
    for (tm_stack_id id = first; id; id = tm_stack_at(id)->next)
        if (tm_stack_at(id)->depth == depth &&
            !memcmp(tm_stack_at(id)->frames, frames, frame_bytes))
            return id;

    tm_stack_id id = make_room(tm_round_up(sizeof(struct tm_stack) + frame_bytes, UNIT));
    if (!id)
        return 0;
    struct tm_stack *stack = tm_stack_at(id);
    stack->depth = depth;
    memcpy(stack->frames, frames, frame_bytes);
    do
        stack->next = first;
    while (!atomic_compare_exchange_weak_explicit(chain, &first, id, memory_order_acq_rel,
                                                  memory_order_acquire));
    return id;
}

static bool holds(const struct tm_module *module, uintptr_t address) {
    return module && address - module->start < module->end - module->start;
}

/* Give the frames their modules' shifts. A whole stack ends in libc, or in libc and _start(): those
 * frames say nothing, and naming them would take longer than all the rest. */
static void settle(struct trace *trace) {
    const struct tm_module *module = NULL;
    unsigned telling = 0; /* frames up to the last of the program's */
    bool was_libc = false;
    for (unsigned i = 0; i < trace->depth; i++) {
        uintptr_t address = trace->frames[i];
        if (!holds(module, address - 1))
            module = tm_module_running(address - 1);
        trace->frames[i] = module ? address + module->shift : TM_NO_ADDRESS;
        bool is_libc = holds(module, (uintptr_t)getauxval);
        if (!is_libc && !(was_libc && address - entry_point < ENTRY_BYTES))
            telling = i + 1;
        was_libc = is_libc;
    }
    if (telling && trace->depth < trace->most)
        trace->depth = telling;
}

static void begin(struct trace *trace, const void *caller, unsigned depth) {
    trace->caller = (uintptr_t)caller;
    trace->depth = 0;
    trace->most = depth;
    trace->last.address = 0;
}

TM_NOINLINE tm_stack_id tm_stack_here(const void *caller, unsigned depth) {
    if (!unwinder.backtrace)
        return 0;
    int saved = errno;
    struct trace trace;
    begin(&trace, caller, depth);
    struct place place = {(uintptr_t)__builtin_return_address(0), (uintptr_t)__builtin_dwarf_cfa()};
    if (!uses_strides || !retrace(&trace, place)) {
        begin(&trace, caller, depth);
        unwinder.backtrace(take_frame, &trace);
    }
    settle(&trace);
    tm_stack_id stack = trace.depth ? intern(trace.frames, trace.depth) : 0;
    errno = saved;
    return stack;
}

/* The registers that a call preserves, a bit for each DWARF number, from the processors' ABIs. */
#if defined __x86_64__
#define PRESERVED 0xF048U
#elif defined __aarch64__
#define PRESERVED 0x3FF80000U
#else
#define PRESERVED 0U
#endif

struct way_out {
    bool passed_exit;
    struct tm_frame *found;
};

static _Unwind_Reason_Code look_for_exit(struct _Unwind_Context *frame, void *context) {
    struct way_out *way = context;
    if (!way->passed_exit) {
        way->passed_exit = unwinder.function(frame) == (uintptr_t)exit;
        return _URC_NO_REASON;
    }
    way->found->top = unwinder.stack_pointer(frame);
    for (int number = 0; number < TM_REGISTERS; number++)
        if (PRESERVED >> number & 1)
            way->found->registers[number] = unwinder.read_register(frame, number);
    return _URC_END_OF_STACK;
}

void tm_find_caller_of_exit(struct tm_frame *frame) {
    if (PRESERVED != 0 && unwinder.backtrace)
        unwinder.backtrace(look_for_exit, &(struct way_out){false, frame});
}

void tm_stacks_each(void (*visit)(struct tm_stack *stack, void *context), void *context) {
    visit(tm_stack_at(0), context);
    for (size_t i = 0; i < (size_t)1 << CHAIN_BITS; i++)
        for (tm_stack_id id = atomic_load_explicit(&tables->chains[i], memory_order_acquire); id;
             id = tm_stack_at(id)->next)
            visit(tm_stack_at(id), context);
}
