/* print.c: the figures as text and as JSON. docs/reports.md describes the second. */
#include "inspect/figures.h"
#include "inspect/process.h"
#include "inspect/roster.h"
#include "lifetime/separate.h"
#include "os/file.h"
#include "os/proc.h"
#include "rc/report.h"

#include <errno.h>
#include <string.h>

#define SIZE(bytes) tm_size_text(bytes).text
#define COUNT(count) (count), tm_plural(count)

/* In a heap that is nearly empty, or nearly full, it says nothing. report.js has the same rule. */
static bool does_fragmentation_matter(const tm_stats *stats) {
    return stats->live_bytes >= TM_MIB &&
           stats->free_bytes >= tm_max(TM_MIB, stats->live_bytes / 10);
}

static size_t whole_mib(size_t bytes) { return (bytes + TM_MIB - 1) / TM_MIB; }

static void write_real_time(struct tm_out *out, const tm_stats *stats) {
    if (stats->reserve_bytes && stats->reserve_overflows)
        tm_out(out, "tmmalloc:   the reserve of %s was outgrown: it ran out %zu time%s\n",
               SIZE(stats->reserve_bytes), COUNT(stats->reserve_overflows));
    else if (stats->reserve_bytes)
        tm_out(out, "tmmalloc:   the reserve of %s held\n", SIZE(stats->reserve_bytes));
    if (stats->headroom_misses)
        tm_out(out, "tmmalloc:   the headroom of %s was outrun: headroom_misses %zu\n",
               SIZE(stats->headroom_bytes), stats->headroom_misses);
    else if (stats->headroom_bytes)
        tm_out(out, "tmmalloc:   the headroom of %s held: headroom_misses 0\n",
               SIZE(stats->headroom_bytes));
    tm_out(out, "tmmalloc:   for this run in real time, set TMMALLOC_RESERVE=%zuM",
           whole_mib(stats->reserve_needed));
    if (stats->headroom_needed)
        tm_out(out, " or TMMALLOC_HEADROOM=%zuM", whole_mib(stats->headroom_needed));
    tm_out(out, "\n");
}

static void write_summary(struct tm_out *out, const tm_stats *stats) {
    tm_out_process(out);
    tm_out(out, "peak %s; %s live in %zu block%s\n", SIZE(stats->peak_bytes),
           SIZE(stats->live_bytes), COUNT(stats->live_blocks));
    tm_out(out, "tmmalloc:   committed %s (dirty %s, cached %s), mapped %s",
           SIZE(stats->committed_bytes), SIZE(stats->dirty_bytes), SIZE(stats->cached_bytes),
           SIZE(stats->mapped_bytes));
    if (does_fragmentation_matter(stats))
        tm_out(out, ", fragmentation %d%%", (int)(stats->fragmentation * 100 + 0.5));
    tm_out(out, "\ntmmalloc:   %zu thread%s, %zu arena%s, %zu system call%s\n",
           COUNT(stats->threads), COUNT(stats->arenas), COUNT(stats->system_calls));
    if (stats->deferred_backlog || stats->epoch_backlog || stats->stalled_readers)
        tm_out(out, "tmmalloc:   backlog: %zu deferred, %zu retired, %zu stalled reader%s\n",
               stats->deferred_backlog, stats->epoch_backlog, COUNT(stats->stalled_readers));
    write_real_time(out, stats);
}

/* One thread that nobody watches makes no table. */
static void write_threads(struct tm_out *out) {
    enum { ROWS_SHOWN = 20 };
    struct tm_vector sums = tm_roster_sums();
    const struct tm_thread_sum *all = (const struct tm_thread_sum *)sums.items;
    bool matters = sums.count > 1 || (sums.count && (all->threads > 1 || all->row->is_watched));
    if (matters)
        tm_out(out, "tmmalloc:   %-15s %7s %16s %13s %10s\n", "thread name", "threads", "allocated",
               "watched calls", "slowest");
    for (size_t i = 0; matters && i < tm_min(sums.count, ROWS_SHOWN); i++) {
        const struct tm_thread_row *row = all[i].row;
        tm_out(out, "tmmalloc:   ");
        tm_out_name(out, row->name);
        const char *size = row->is_watched ? "" : "about ";
        struct tm_size_text bytes = tm_size_text(all[i].bytes);
        tm_out(out, "%*s %7zu %*s%s", (int)(15 - strlen(row->name)), "", all[i].threads,
               (int)(16 - strlen(bytes.text)), size, bytes.text);
        if (row->is_watched)
            tm_out(out, " %13llu %10s", (unsigned long long)row->calls,
                   row->calls ? tm_time_text(row->slowest_ns).text : "-");
        tm_out(out, "\n");
    }
    if (sums.count > ROWS_SHOWN)
        tm_out(out, "tmmalloc:   and %zu more name%s\n", COUNT(sums.count - ROWS_SHOWN));
    tm_vector_free(&sums);
}

static void write_type(const char *name, size_t objects, size_t bytes, void *out) {
    tm_out(out, "tmmalloc:   %zu x ", objects);
    tm_out_name(out, name);
    tm_out(out, ", %zu bytes\n", bytes);
}

static void write_tables(struct tm_out *out, const struct tm_figures *figures) {
    tm_out(out, "tmmalloc:   %-8s %10s %10s %12s %14s\n", "kind", "from", "to", "blocks", "bytes");
    for (unsigned row = 0; row < TM_ROWS; row++) {
        tm_size_class found = tm_figures_row(figures, row);
        if (!found.blocks)
            continue;
        if (row == TM_HUGE_ROW)
            tm_out(out, "tmmalloc:   %-30s", found.kind);
        else
            tm_out(out, "tmmalloc:   %-8s %10zu %10zu", found.kind, found.min_size, found.max_size);
        tm_out(out, " %12zu %14zu\n", found.blocks, found.bytes);
    }
    if (figures->has_types)
        tm_rc_each_type(write_type, out);
}

/* The fields of tm_stats before fragmentation, in order. */
static const char field_names[] =
    "live_bytes live_blocks huge_bytes huge_blocks cached_bytes cached_blocks free_bytes "
    "largest_free dirty_bytes committed_bytes peak_bytes mapped_bytes peak_mapped_bytes "
    "limit_bytes arenas pending_blocks threads system_calls reserve_bytes reserve_overflows "
    "reserve_needed deferred_backlog epoch_backlog stalled_readers ";

/* SIZE_MAX stands for no bound, and is too large for many JSON readers. */
static void write_size(struct tm_out *out, const char *name, size_t name_length, size_t value) {
    tm_out(out, value == SIZE_MAX ? ",\"%.*s\":null" : ",\"%.*s\":%zu", (int)name_length, name,
           value);
}

struct json_list {
    struct tm_out *out;
    const char *comma;
};

static void write_json_type(const char *name, size_t objects, size_t bytes, void *context) {
    struct json_list *list = context;
    tm_out(list->out, "%s{\"name\":", list->comma);
    tm_out_json(list->out, name);
    tm_out(list->out, ",\"objects\":%zu,\"bytes\":%zu}", objects, bytes);
    list->comma = ",";
}

static void write_json_threads(struct tm_out *out) {
    struct tm_vector sums = tm_roster_sums();
    for (size_t i = 0; i < sums.count; i++) {
        const struct tm_thread_sum *sum = tm_vector_at(&sums, i);
        tm_out(out, "%s{\"name\":", i ? "," : "");
        tm_out_json(out, sum->row->name);
        tm_out(out, ",\"threads\":%zu,\"bytes\":%llu", sum->threads,
               (unsigned long long)sum->bytes);
        if (sum->row->is_watched)
            tm_out(out, ",\"calls\":%llu,\"slowest_ns\":%llu}", (unsigned long long)sum->row->calls,
                   (unsigned long long)sum->row->slowest_ns);
        else
            tm_out(out, ",\"calls\":null,\"slowest_ns\":null}");
    }
    tm_vector_free(&sums);
}

static void write_json(struct tm_out *out, const struct tm_figures *figures) {
    tm_out(out, "{\"format\":\"tmmalloc-stats\",\"version\":1,\"program\":");
    tm_out_json(out, program_invocation_short_name);
    size_t start_ms = tm_process_start_ms();
    tm_out(out, ",\"pid\":%d,\"start_ms\":%zu,\"time_ms\":%zu", tm_process_id(), start_ms,
           (size_t)tm_os_now_ms() - start_ms);
    const char *field = (const char *)&figures->stats;
    for (const char *name = field_names; *name; field += sizeof(size_t)) {
        size_t length = strcspn(name, " ");
        write_size(out, name, length, *(const size_t *)field);
        name += length + 1;
    }
    int share = (int)(figures->stats.fragmentation * 10000 + 0.5);
    tm_out(out, ",\"fragmentation\":%d.%04d", share / 10000, share % 10000);
    tm_out(out, ",\"headroom_bytes\":%zu,\"headroom_misses\":%zu,\"headroom_needed\":%zu",
           figures->stats.headroom_bytes, figures->stats.headroom_misses,
           figures->stats.headroom_needed);
    tm_out(out, ",\"started\":%llu,\"peak_resident_bytes\":%zu,\"classes\":[",
           (unsigned long long)tm_process_started(), tm_proc_peak_resident());
    const char *comma = "";
    for (unsigned row = 0; row < TM_ROWS; row++) {
        tm_size_class found = tm_figures_row(figures, row);
        if (!found.blocks)
            continue;
        tm_out(out, "%s{\"kind\":\"%s\",\"min_size\":%zu", comma, found.kind, found.min_size);
        write_size(out, "max_size", strlen("max_size"), found.max_size);
        tm_out(out, ",\"blocks\":%zu,\"bytes\":%zu}", found.blocks, found.bytes);
        comma = ",";
    }
    tm_out(out, "],\"types\":[");
    if (figures->has_types)
        tm_rc_each_type(write_json_type, &(struct json_list){out, ""});
    tm_out(out, "],\"thread_names\":[");
    if (figures->has_types)
        write_json_threads(out);
    tm_out(out, "]}\n");
}

void tm_figures_write(struct tm_heap *heap, struct tm_out *out, tm_stats_format format) {
    struct tm_figures figures;
    tm_figures_read(heap, &figures);
    if (format == TM_STATS_JSON)
        write_json(out, &figures);
    else
        write_summary(out, &figures.stats);
    if (format != TM_STATS_JSON && figures.has_types)
        write_threads(out);
    if (format == TM_STATS_TEXT)
        write_tables(out, &figures);
}

int tm_write_stats(struct tm_heap *heap, int fd, tm_stats_format format) {
    struct tm_out out = {.fd = fd};
    if ((unsigned)format > TM_STATS_JSON)
        out.error = EINVAL;
    else
        tm_figures_write(tm_heap_or_process(heap), &out, format);
    if (!tm_out_flush(&out))
        return 0;
    errno = out.error;
    return -1;
}
