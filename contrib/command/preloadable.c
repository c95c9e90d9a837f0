/* preloadable.c: tell the user when a program is going to ignore LD_PRELOAD. See ld.so(8).
 * It says nothing of a file that it cannot read: exec has the last word. */
#include <fcntl.h>
#include <link.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "command.h"

const char *find_in_path(const char *program) {
    if (strchr(program, '/'))
        return program;
    const char *path = getenv("PATH");
    char *folders = format("%s", path ? path : "/bin:/usr/bin");
    for (const char *folder; (folder = strsep(&folders, ":"));) {
        const char *file = format("%s/%s", *folder ? folder : ".", program);
        struct stat status;
        if (stat(file, &status) == 0 && S_ISREG(status.st_mode) && access(file, X_OK) == 0)
            return file;
    }
    return NULL;
}

static bool read_at(const char *file, off_t offset, void *buffer, size_t bytes) {
    int descriptor = open(file, O_RDONLY | O_NONBLOCK);
    if (descriptor < 0)
        return false;
    ssize_t got = pread(descriptor, buffer, bytes, offset);
    close(descriptor);
    return got > 0;
}

/* What the kernel really starts: a script's interpreter, or else the file itself. */
static const char *interpreter_of(const char *file) {
    char line[256] = "";
    if (!read_at(file, 0, line, sizeof line - 1) || strncmp(line, "#!", 2) != 0)
        return file;
    const char *name = line + 2 + strspn(line + 2, " \t");
    return format("%.*s", (int)strcspn(name, " \t\n"), name);
}

/* The dynamic linker has no interpreter either, but unlike a static program it has a soname. */
static bool has_soname(const char *file, const ElfW(Phdr) * dynamic) {
    ElfW(Dyn) tag = {0};
    for (size_t at = 0; at < dynamic->p_filesz; at += sizeof tag)
        if (!read_at(file, (off_t)(dynamic->p_offset + at), &tag, sizeof tag) ||
            tag.d_tag == DT_NULL || tag.d_tag == DT_SONAME)
            break;
    return tag.d_tag == DT_SONAME;
}

static const char *elf_obstacle(const char *file, const char *library) {
    ElfW(Ehdr) theirs = {0}, ours = {0};
    if (!read_at(file, 0, &theirs, sizeof theirs) || !read_at(library, 0, &ours, sizeof ours) ||
        memcmp(theirs.e_ident, ELFMAG, SELFMAG) != 0)
        return NULL;
    if (theirs.e_ident[EI_CLASS] != ours.e_ident[EI_CLASS] || theirs.e_machine != ours.e_machine)
        return "is built for another architecture";
    for (size_t i = 0; i < theirs.e_phnum; i++) {
        ElfW(Phdr) segment = {0};
        off_t offset = (off_t)(theirs.e_phoff + i * sizeof segment);
        if (!read_at(file, offset, &segment, sizeof segment) || segment.p_type == PT_INTERP ||
            (segment.p_type == PT_DYNAMIC && has_soname(file, &segment)))
            return NULL;
    }
    return "is statically linked";
}

/* Such a program reads the options, though it cannot be preloaded. */
static bool has_tmmalloc_linked_in(const char *file, size_t bytes) {
    int descriptor = open(file, O_RDONLY | O_CLOEXEC);
    void *image = mmap(NULL, bytes, PROT_READ, MAP_PRIVATE, descriptor, 0);
    close(descriptor);
    return image != MAP_FAILED && memmem(image, bytes, "TMMALLOC_", strlen("TMMALLOC_"));
}

static const char *privilege_obstacle(const char *file, const struct stat *status) {
    if ((status->st_mode & S_ISUID) && status->st_uid != getuid())
        return "is setuid";
    if ((status->st_mode & S_ISGID) && status->st_gid != getgid())
        return "is setgid";
    if (getuid() != 0 && getxattr(file, "security.capability", NULL, 0) > 0)
        return "has file capabilities";
    return NULL;
}

bool check_preloadable(const char *program, const char *library) {
    const char *named = find_in_path(program), *file = named ? interpreter_of(named) : NULL;
    struct stat status;
    if (!file || stat(file, &status) != 0 || !S_ISREG(status.st_mode))
        return true;
    const char *obstacle = privilege_obstacle(file, &status);
    if (!obstacle && (obstacle = elf_obstacle(file, library)) &&
        has_tmmalloc_linked_in(file, (size_t)status.st_size))
        return true;
    if (obstacle)
        tm_warn("%s %s, so it cannot be preloaded and keeps its own allocator", file, obstacle);
    else if (status.st_mode & (S_ISUID | S_ISGID))
        tm_warn("%s is %s: it is preloaded for you, but cannot be for other users", file,
                status.st_mode & S_ISUID ? "setuid" : "setgid");
    return !obstacle || file != named; /* a script's programs may yet be preloaded */
}
