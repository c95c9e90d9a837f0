/* modules.c: asking the loader what lies at an address, and a list that only grows. */
#include "inspect/modules.h"

#include "os/file.h"
#include "os/os.h"
#include "os/proc.h"

#include <dlfcn.h>
#include <link.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

enum {
    PERMANENT_MOST = 256,
    HEAD_BYTES = 1024, /* of an object: its headers, and with the usual linkers its build id */
};

/* One step of shift. 32-bit addresses have no room above them. */
#define SHIFT_STEP ((uintptr_t)(UINT64_C(1) << 48))

static const struct tm_module *_Atomic newest; /* pushed with release, read with acquire */

/* The biases of the permanent objects. Written before any stack is taken. */
static uintptr_t *permanent;
static size_t permanent_count;

/* What the loader knows. */
struct object {
    uintptr_t address, start, end, bias;
    const char *name;
};

#ifdef DLFO_STRUCT_HAS_EH_DBASE
static bool find_object(struct object *object) {
    struct dl_find_object found;
    if (_dl_find_object((void *)object->address, &found) != 0)
        return false;
    object->start = (uintptr_t)found.dlfo_map_start;
    object->end = (uintptr_t)found.dlfo_map_end;
    object->bias = found.dlfo_link_map->l_addr;
    object->name = found.dlfo_link_map->l_name;
    return true;
}
#else
static int try_object(struct dl_phdr_info *info, size_t size, void *context) {
    (void)size;
    struct object *object = context;
    *object = (struct object){object->address, UINTPTR_MAX, 0, info->dlpi_addr, info->dlpi_name};
    for (const ElfW(Phdr) *part = info->dlpi_phdr; part < info->dlpi_phdr + info->dlpi_phnum;
         part++)
        if (part->p_type == PT_LOAD) {
            object->start = tm_min(object->start, object->bias + part->p_vaddr);
            object->end = tm_max(object->end, object->bias + part->p_vaddr + part->p_memsz);
        }
    return object->start <= object->address && object->address < object->end;
}

static bool find_object(struct object *object) { return dl_iterate_phdr(try_object, object); }
#endif

static int note_permanent(struct dl_phdr_info *info, size_t size, void *unused) {
    (void)size, (void)unused;
    permanent[permanent_count++] = info->dlpi_addr;
    return permanent_count == PERMANENT_MOST;
}

void tm_modules_start(void) {
    permanent = tm_os_map(tm_os.page_size, tm_os.page_size, 0, false);
    if (permanent)
        dl_iterate_phdr(note_permanent, NULL);
}

/* The name alone would not tell a plug-in from its rebuilt self. This runs for each stack that
 * leads through one, so the head is only added up. */
static uint64_t identity_of(const struct object *object) {
    typedef uint64_t __attribute__((may_alias)) word;
    const word *head = (const word *)(object->start & ~(sizeof *head - 1));
    uint64_t sum = 0, last = 0;
    for (size_t i = 0; i < HEAD_BYTES / sizeof *head; i++)
        sum += head[i];
    const char *name = object->name ? object->name : "";
    size_t length = strlen(name), at = 0;
    for (; at + sizeof last <= length; at += sizeof last) {
        memcpy(&last, name + at, sizeof last);
        sum = (sum ^ sum >> 32) * 0x9E3779B97F4A7C15U + last;
    }
    for (; at < length; at++)
        sum = sum * 257 + (unsigned char)name[at];
    return sum * 0x9E3779B97F4A7C15U + object->start;
}

struct description {
    struct tm_module *module;
    uintptr_t address;
};

/* The loader's name may be relative, and is empty for the program. */
static void take_mapping(const struct tm_mapping *mapping, void *context) {
    const struct description *description = context;
    struct tm_module *module = description->module;
    if (description->address - mapping->start >= mapping->end - mapping->start)
        return;
    module->code_start = mapping->start;
    module->code_end = mapping->end;
    module->code_offset = mapping->offset;
    if (*mapping->path)
        snprintf(module->path, sizeof module->path, "%s", mapping->path);
}

static size_t module_bytes(void) { return tm_round_up(sizeof(struct tm_module), tm_os.page_size); }

static TM_COLD struct tm_module *describe(const struct object *object, uint64_t identity) {
    struct tm_module *module = tm_os_map(module_bytes(), tm_os.page_size, 0, false);
    if (!module)
        return NULL;
    module->start = module->code_start = object->start;
    module->end = module->code_end = object->end;
    module->bias = object->bias;
    module->identity = identity;
    for (size_t i = 0; i < permanent_count; i++)
        module->is_permanent |= permanent[i] == object->bias;
    snprintf(module->path, sizeof module->path, "%s", object->name ? object->name : "");
    tm_proc_each_mapping(take_mapping, &(struct description){module, object->address});
    char *mark = strstr(module->path, " (deleted)");
    if (mark && !mark[strlen(" (deleted)")])
        *mark = '\0';
    else
        module->file_stamp = tm_file_stamp(module->path);
    return module;
}

const struct tm_module *tm_modules_first(void) {
    return atomic_load_explicit(&newest, memory_order_acquire);
}

static const struct tm_module *find_or_add(const struct object *object) {
    uint64_t identity = identity_of(object);
    struct tm_module *made = NULL;
    const struct tm_module *first = tm_modules_first(), *known;
    for (;;) {
        uintptr_t shift = 0;
        bool overlaps = false;
        for (known = first; known && known->identity != identity; known = known->next)
            if (known->start < object->end && object->start < known->end) {
                overlaps = true;
                shift = tm_max(shift, known->shift + SHIFT_STEP);
            }
        if (known || (overlaps && (!shift || shift > INTPTR_MAX)))
            break;
        if (!made && !(made = describe(object, identity)))
            return NULL;
        made->shift = shift;
        made->next = first;
        if (atomic_compare_exchange_strong_explicit(&newest, &first, made, memory_order_acq_rel,
                                                    memory_order_acquire))
            return made;
    }
    if (made)
        tm_os_unmap(made, module_bytes());
    return known;
}

const struct tm_module *tm_module_running(uintptr_t address) {
    for (const struct tm_module *module = tm_modules_first(); module; module = module->next)
        if (address - module->start < module->end - module->start && module->is_permanent)
            return module;
    struct object object = {.address = address};
    return find_object(&object) ? find_or_add(&object) : NULL;
}

const struct tm_module *tm_module_of(uintptr_t recorded) {
    const struct tm_module *module = tm_modules_first();
    while (module && recorded - module->shift - module->start >= module->end - module->start)
        module = module->next;
    return module;
}
