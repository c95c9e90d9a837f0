/* symbols.c: reading ELF symbol tables. A file may have changed since it was loaded, so every
 * offset in it is checked. */
#include "inspect/symbols.h"

#include "os/os.h"
#include "os/proc.h"

#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct image {
    const char *start;
    size_t bytes;
    const ElfW(Ehdr) * header;
    const ElfW(Shdr) * sections;
    size_t section_count;
};

struct tm_symbols tm_symbols_none(void) {
    return (struct tm_symbols){{.item_size = sizeof(struct tm_symbol)}, {.item_size = 1}};
}

void tm_symbols_free(struct tm_symbols *symbols) {
    tm_vector_free(&symbols->list);
    tm_vector_free(&symbols->text);
}

static void drop_repeats(struct tm_vector *list) {
    tm_vector_sort(list);
    struct tm_symbol *all = (struct tm_symbol *)list->items;
    size_t kept = 0;
    for (size_t i = 0; i < list->count; i++)
        if (!kept || all[i].address != all[kept - 1].address)
            all[kept++] = all[i];
    list->count = kept;
}

void tm_symbols_add(struct tm_symbols *symbols, const struct tm_stack *stack) {
    struct tm_vector *list = &symbols->list;
    /* Stacks share most of their frames. Thin them out rather than grow, if that frees half. */
    if ((list->count + stack->depth) * list->item_size > list->mapped) {
        drop_repeats(list);
        size_t count = list->count;
        tm_vector_add(list, count);
        list->count = count;
    }
    struct tm_symbol *added = stack->depth ? tm_vector_add(list, stack->depth) : NULL;
    for (unsigned i = 0; added && i < stack->depth; i++)
        added[i] = (struct tm_symbol){.address = stack->frames[i]};
}

const char *tm_symbols_text(const struct tm_symbols *symbols, size_t place) {
    return place ? tm_vector_at(&symbols->text, place - 1) : "";
}

static size_t keep_text(struct tm_symbols *symbols, const char *text) {
    size_t bytes = strlen(text) + 1;
    char *copy = tm_vector_add(&symbols->text, bytes);
    return copy ? (size_t)((char *)memcpy(copy, text, bytes) - symbols->text.items) + 1 : 0;
}

/* A C++ program has the demangler. That takes much stack, which only the main thread surely has. */
static size_t keep_name(struct tm_symbols *symbols, const char *name) {
    char *(*demangle)(const char *name, char *buffer, size_t *length, int *status) = NULL;
    if (strncmp(name, "_Z", 2) == 0 && tm_proc_is_main_thread())
        *(void **)&demangle = dlsym(RTLD_DEFAULT, "__cxa_demangle");
    int status;
    char *plain = demangle ? demangle(name, NULL, NULL, &status) : NULL;
    size_t place = keep_text(symbols, plain ? plain : name);
    free(plain);
    return place;
}

/* count items of this size at an offset, or NULL if they do not lie in the file. */
static const void *part_of(struct image image, uint64_t offset, uint64_t count, size_t size) {
    bool fits = offset <= image.bytes && count <= (image.bytes - offset) / size &&
                (size == 1 || offset % sizeof(void *) == 0);
    return fits ? image.start + offset : NULL;
}

/* What was added to the file's addresses in this mapping of its code. */
static uintptr_t bias_of(struct image image, const struct tm_mapping *mapping) {
    const ElfW(Ehdr) *header = image.header;
    const ElfW(Phdr) *parts =
        !header ? NULL : part_of(image, header->e_phoff, header->e_phnum, sizeof *parts);
    uintptr_t bias = mapping->start - (uintptr_t)mapping->offset;
    for (unsigned i = 0; parts && i < header->e_phnum; i++)
        if (parts[i].p_type == PT_LOAD && parts[i].p_flags & PF_X &&
            mapping->offset < parts[i].p_offset + parts[i].p_filesz)
            return bias + parts[i].p_offset - parts[i].p_vaddr;
    return bias;
}

static void name_from_table(struct tm_symbols *symbols, struct image image,
                            const ElfW(Shdr) * table, const ElfW(Shdr) * strings, uintptr_t bias,
                            size_t file) {
    size_t count = table->sh_size / sizeof(ElfW(Sym));
    const ElfW(Sym) *entries = part_of(image, table->sh_offset, count, sizeof *entries);
    const char *names = part_of(image, strings->sh_offset, strings->sh_size, 1);
    if (!entries || !names || !strings->sh_size || names[strings->sh_size - 1])
        return;
    struct tm_symbol *all = (struct tm_symbol *)symbols->list.items;
    for (const ElfW(Sym) *entry = entries; entry < entries + count; entry++) {
        if (ELF32_ST_TYPE(entry->st_info) != STT_FUNC || entry->st_name >= strings->sh_size)
            continue;
        /* A return address lies after the function's first byte, and may be just past its last. */
        uintptr_t start = bias + entry->st_value;
        size_t name = 0;
        for (size_t i = tm_vector_rank(&symbols->list, start);
             i < symbols->list.count && all[i].address - start <= entry->st_size; i++)
            if (all[i].file == file && !all[i].function)
                all[i].function = name = name ? name : keep_name(symbols, names + entry->st_name);
    }
}

/* Without a header if the file cannot be read, or is not ELF. */
static struct image open_image(const char *path) {
    struct image image = {0};
    image.start = *path == '/' ? tm_proc_map_file(path, &image.bytes) : NULL;
    const ElfW(Ehdr) *header = image.start ? part_of(image, 0, 1, sizeof *header) : NULL;
    if (header && memcmp(header->e_ident, ELFMAG, SELFMAG) == 0) {
        image.header = header;
        image.sections = part_of(image, header->e_shoff, header->e_shnum, sizeof *image.sections);
        image.section_count = image.sections ? header->e_shnum : 0;
    }
    return image;
}

/* A distribution's package of debugging symbols has them in a file named for the build id. */
static struct image open_debug_image(struct image image) {
    struct note {
        ElfW(Nhdr) header;
        char owner[4];
        unsigned char id[20];
    };
    for (size_t i = 0; i < image.section_count; i++) {
        const char *bytes = part_of(image, image.sections[i].sh_offset, sizeof(struct note), 1);
        struct note note;
        if (image.sections[i].sh_type != SHT_NOTE || !bytes)
            continue;
        memcpy(&note, bytes, sizeof note);
        if (note.header.n_type != NT_GNU_BUILD_ID || note.header.n_descsz != sizeof note.id)
            continue;
        char path[80] = "/usr/lib/debug/.build-id/", *end = path + strlen(path);
        for (size_t byte = 0; byte < sizeof note.id; byte++)
            end += snprintf(end, 4, byte ? "%02x" : "%02x/", note.id[byte]);
        memcpy(end, ".debug", sizeof ".debug");
        return open_image(path);
    }
    return (struct image){0};
}

static void name_and_close(struct tm_symbols *symbols, struct image image, uintptr_t bias,
                           size_t file) {
    const ElfW(Shdr) *sections = image.sections;
    for (size_t i = 0; i < image.section_count; i++)
        if ((sections[i].sh_type == SHT_SYMTAB || sections[i].sh_type == SHT_DYNSYM) &&
            sections[i].sh_link < image.section_count)
            name_from_table(symbols, image, &sections[i], &sections[sections[i].sh_link], bias,
                            file);
    if (image.start)
        tm_os_unmap((void *)image.start, image.bytes);
}

static TM_COLD void resolve_mapping(const struct tm_mapping *mapping, void *context) {
    struct tm_symbols *symbols = context;
    size_t first = tm_vector_rank(&symbols->list, mapping->start);
    size_t end = tm_vector_rank(&symbols->list, mapping->end);
    if (first == end || !mapping->executable)
        return;
    struct image image = open_image(mapping->path), debug = open_debug_image(image);
    uintptr_t bias = bias_of(image, mapping);
    size_t file = keep_text(symbols, mapping->path);
    for (size_t i = first; i < end; i++) {
        struct tm_symbol *symbol = tm_vector_at(&symbols->list, i);
        symbol->file = file;
        symbol->in_file = symbol->address - 1 - bias;
    }
    name_and_close(symbols, image, bias, file);
    name_and_close(symbols, debug, bias, file);
}

void tm_symbols_resolve(struct tm_symbols *symbols) {
    drop_repeats(&symbols->list);
    tm_proc_each_mapping(resolve_mapping, symbols);
}

void tm_symbols_write_stack(const struct tm_symbols *symbols, const struct tm_stack *stack,
                            struct tm_out *out) {
    for (unsigned i = 0; i < stack->depth && i < TM_FRAMES_SHOWN; i++) {
        size_t rank = tm_vector_rank(&symbols->list, stack->frames[i]);
        const struct tm_symbol *symbol = rank ? tm_vector_at(&symbols->list, rank - 1) : NULL;
        if (!symbol || symbol->address != stack->frames[i] || !symbol->file) {
            tm_out(out, "tmmalloc:     ? (%p)\n", (void *)stack->frames[i]);
            continue;
        }
        const char *function = tm_symbols_text(symbols, symbol->function);
        tm_out(out, "tmmalloc:     ");
        tm_out_name(out, *function ? function : "?");
        tm_out(out, " (");
        tm_out_name(out, tm_symbols_text(symbols, symbol->file));
        tm_out(out, "+0x%zx)\n", (size_t)symbol->in_file);
        if (strcmp(function, "main") == 0)
            return;
    }
}
