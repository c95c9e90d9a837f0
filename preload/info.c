/* info.c: glibc's statistics calls, answered from this heap in glibc's own formats, since programs
 * parse them. The heap appears as one arena, and its huge blocks as glibc's mmapped chunks. */
#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>

#include "tmmalloc/stats.h"

#ifdef __GLIBC__

/* The figures are read while threads run, so a part can come out larger than its whole. */
static size_t less(size_t whole, size_t part) { return whole > part ? whole - part : 0; }

struct figures {
    tm_stats all;
    size_t used, free; /* outside the huge blocks */
};

static struct figures read_figures(void) {
    struct figures now;
    tm_get_stats(NULL, &now.all, sizeof now.all);
    now.used = less(now.all.live_bytes, now.all.huge_bytes);
    now.free = less(now.all.committed_bytes, now.all.live_bytes);
    return now;
}

#define MALLINFO(type, now)                                                                        \
    {                                                                                              \
        .arena = (type)((now).used + (now).free), .uordblks = (type)(now).used,                    \
        .fordblks = (type)(now).free, .hblks = (type)(now).all.huge_blocks,                        \
        .hblkhd = (type)(now).all.huge_bytes, .smblks = (type)(now).all.cached_blocks,             \
        .fsmblks = (type)(now).all.cached_bytes, .keepcost = (type)(now).all.dirty_bytes,          \
    }

TM_API struct mallinfo mallinfo(void) {
    struct figures now = read_figures();
    return (struct mallinfo)MALLINFO(int, now);
}

TM_API struct mallinfo __libc_mallinfo(void) __THROW __attribute__((alias("mallinfo")));

#if __GLIBC_PREREQ(2, 33)
TM_API struct mallinfo2 mallinfo2(void) {
    struct figures now = read_figures();
    return (struct mallinfo2)MALLINFO(size_t, now);
}
#endif

/* Like glibc's, this is no cancellation point. Its last two figures are current, not peaks. */
TM_API void malloc_stats(void) {
    struct figures now = read_figures();
    size_t system = now.used + now.free, huge = now.all.huge_bytes;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    fprintf(stderr,
            "Arena 0:\n"
            "system bytes     = %10zu\n"
            "in use bytes     = %10zu\n"
            "Total (incl. mmap):\n"
            "system bytes     = %10zu\n"
            "in use bytes     = %10zu\n"
            "max mmap regions = %10zu\n"
            "max mmap bytes   = %10zu\n",
            system, now.used, system + huge, now.used + huge, now.all.huge_blocks, huge);
    pthread_setcancelstate(cancel_state, NULL);
}

static void print_totals(FILE *out, const struct figures *now, bool with_huge) {
    fprintf(out,
            "<total type=\"fast\" count=\"%zu\" size=\"%zu\"/>\n"
            "<total type=\"rest\" count=\"0\" size=\"%zu\"/>\n",
            now->all.cached_blocks, now->all.cached_bytes, less(now->free, now->all.cached_bytes));
    if (with_huge)
        fprintf(out, "<total type=\"mmap\" count=\"%zu\" size=\"%zu\"/>\n", now->all.huge_blocks,
                now->all.huge_bytes);
    fprintf(out,
            "<system type=\"current\" size=\"%zu\"/>\n"
            "<system type=\"max\" size=\"%zu\"/>\n"
            "<aspace type=\"total\" size=\"%zu\"/>\n"
            "<aspace type=\"mprotect\" size=\"%zu\"/>\n",
            now->used + now->free, now->all.peak_bytes, now->all.mapped_bytes,
            now->all.mapped_bytes);
}

TM_API int malloc_info(int options, FILE *out) {
    if (options != 0)
        return errno = EINVAL; /* as glibc returns it, whatever malloc_info(3) says */
    struct figures now = read_figures();
    fputs("<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n</sizes>\n", out);
    print_totals(out, &now, false);
    fputs("</heap>\n", out);
    print_totals(out, &now, true);
    fputs("</malloc>\n", out);
    return 0;
}

#endif
