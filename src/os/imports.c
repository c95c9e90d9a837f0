/* imports.c: finding an object's slots for a name, through its relocations. See elf(5). */
#include "os/imports.h"

#include "os/os.h"

#include <link.h>
#include <string.h>
#include <sys/mman.h>

struct object {
    const struct dl_phdr_info *info;
    const struct tm_import *imports;
    uintptr_t tags[DT_JMPREL + 1];
};

static const ElfW(Phdr) * part_with(const struct dl_phdr_info *info, unsigned type, uintptr_t at) {
    for (const ElfW(Phdr) *part = info->dlpi_phdr; part < info->dlpi_phdr + info->dlpi_phnum;
         part++)
        if (part->p_type == type && (!at || at - info->dlpi_addr - part->p_vaddr < part->p_memsz))
            return part;
    return NULL;
}

/* glibc has added the object's base to such a tag, on most processors. musl has not. */
static uintptr_t address_in(const struct object *object, int tag) {
    uintptr_t value = object->tags[tag], base = object->info->dlpi_addr;
    return value < base ? base + value : value;
}

static void rewrite(const struct dl_phdr_info *info, uintptr_t slot, void (*stand_in)(void)) {
    const ElfW(Phdr) *loaded = part_with(info, PT_LOAD, slot);
    const ElfW(Phdr) *relro = part_with(info, PT_GNU_RELRO, slot);
    char *page = tm_align_down((void *)slot, tm_os.page_size);
    /* The loader leaves a last, partial page of that range writable. */
    bool protected = relro && (uintptr_t)page + tm_os.page_size <=
                                  info->dlpi_addr + relro->p_vaddr + relro->p_memsz;
    if (!loaded || (loaded->p_flags & (PF_W | PF_X)) != PF_W || slot % sizeof stand_in ||
        (protected && mprotect(page, tm_os.page_size, PROT_READ | PROT_WRITE) != 0))
        return;
    *(void (**)(void))slot = stand_in;
    if (protected)
        mprotect(page, tm_os.page_size, PROT_READ);
}

static void redirect_table(const struct object *object, int table, int bytes, size_t entry_bytes) {
    const ElfW(Sym) *symbols = (const void *)address_in(object, DT_SYMTAB);
    const char *names = (const char *)address_in(object, DT_STRTAB);
    for (size_t at = 0; at < object->tags[bytes]; at += entry_bytes) {
        const ElfW(Rel) *entry = (const void *)(address_in(object, table) + at);
        size_t index = (size_t)(entry->r_info >> (sizeof(void *) > 4 ? 32 : 8));
        /* With a value, the name is bound to this object, and our own call may lead here. */
        if (!index || symbols[index].st_value)
            continue;
        for (const struct tm_import *import = object->imports; import->name; import++)
            if (strcmp(names + symbols[index].st_name, import->name) == 0)
                rewrite(object->info, object->info->dlpi_addr + entry->r_offset, import->stand_in);
    }
}

static int redirect_object(struct dl_phdr_info *info, size_t size, void *imports) {
    (void)size;
    const ElfW(Phdr) *dynamic = part_with(info, PT_DYNAMIC, 0);
    if (!dynamic || part_with(info, PT_LOAD, (uintptr_t)redirect_object))
        return 0;
    struct object object = {info, imports, {0}};
    for (const ElfW(Dyn) *tag = (const void *)(info->dlpi_addr + dynamic->p_vaddr); tag->d_tag;
         tag++)
        if ((size_t)tag->d_tag <= DT_JMPREL)
            object.tags[tag->d_tag] = tag->d_un.d_val;
    redirect_table(&object, DT_REL, DT_RELSZ, sizeof(ElfW(Rel)));
    redirect_table(&object, DT_RELA, DT_RELASZ, sizeof(ElfW(Rela)));
    redirect_table(&object, DT_JMPREL, DT_PLTRELSZ,
                   object.tags[DT_PLTREL] == DT_RELA ? sizeof(ElfW(Rela)) : sizeof(ElfW(Rel)));
    return 0;
}

void tm_imports_redirect(const struct tm_import *imports) {
    dl_iterate_phdr(redirect_object, (void *)imports);
}
