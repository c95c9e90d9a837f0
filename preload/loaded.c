/* loaded.c: the dynamic symbols of an object that the loader has mapped.
 * Unlike dlsym(), this gives the entry itself, allocates nothing, and works inside dlopen(). */
#include "loaded.h"

#include <stdint.h>
#include <string.h>
#include <sys/mman.h>

static const ElfW(Dyn) * dynamic_entry(const struct link_map *object, long tag) {
    for (const ElfW(Dyn) *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == tag)
            return entry;
    return NULL;
}

/* glibc adds the load address to these entries, unless the dynamic section is read-only. */
static void *table(const struct link_map *object, long tag) {
    const ElfW(Dyn) *entry = dynamic_entry(object, tag);
    if (!entry)
        return NULL;
    uintptr_t address = entry->d_un.d_ptr;
    return (void *)(address < object->l_addr ? address + object->l_addr : address);
}

bool tm_loaded_has_soname(const struct link_map *object, const char *soname) {
    const ElfW(Dyn) *entry = dynamic_entry(object, DT_SONAME);
    const char *strings = table(object, DT_STRTAB);
    return entry && strings && strcmp(strings + entry->d_un.d_val, soname) == 0;
}

/* After the filter come the buckets, each the index of its first symbol or 0, and then a hash for
 * each symbol from first_symbol on. The low bit of a hash ends the bucket. */
struct gnu_hash {
    uint32_t bucket_count, first_symbol, filter_words, filter_shift;
    ElfW(Addr) filter[];
};

static uint32_t hash_of(const char *name) {
    uint32_t hash = 5381;
    for (; *name; name++)
        hash = hash * 33 + (unsigned char)*name;
    return hash;
}

ElfW(Sym) * tm_loaded_symbol(const struct link_map *object, const char *name) {
    const struct gnu_hash *header = table(object, DT_GNU_HASH);
    const char *strings = table(object, DT_STRTAB);
    ElfW(Sym) *symbols = table(object, DT_SYMTAB), *found = NULL;
    if (!header || !header->bucket_count || !strings || !symbols)
        return NULL;
    const uint32_t *buckets = (const uint32_t *)(header->filter + header->filter_words);
    const uint32_t *hashes = buckets + header->bucket_count;
    uint32_t wanted = hash_of(name), index = buckets[wanted % header->bucket_count];
    for (bool more = index != 0; more; index++) {
        uint32_t hash = hashes[index - header->first_symbol];
        more = !(hash & 1);
        if (hash >> 1 != wanted >> 1 || symbols[index].st_shndx == SHN_UNDEF ||
            strcmp(strings + symbols[index].st_name, name) != 0)
            continue;
        if (found)
            return NULL;
        found = &symbols[index];
    }
    return found;
}

struct range {
    uintptr_t load_address, start, end;
    int protection;
};

static int find_segment(struct dl_phdr_info *object, size_t size, void *context) {
    (void)size;
    struct range *range = context;
    if (object->dlpi_addr != range->load_address)
        return 0;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && start <= range->start &&
            range->end <= start + segment->p_memsz)
            range->protection = (segment->p_flags & PF_R ? PROT_READ : 0) |
                                (segment->p_flags & PF_W ? PROT_WRITE : 0) |
                                (segment->p_flags & PF_X ? PROT_EXEC : 0);
    }
    return range->protection >= 0;
}

int tm_loaded_protection(const struct link_map *object, const void *start, const void *end) {
    struct range range = {object->l_addr, (uintptr_t)start, (uintptr_t)end, -1};
    dl_iterate_phdr(find_segment, &range);
    return range.protection;
}
