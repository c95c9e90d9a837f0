"""Put a results folder's figures into the manual.

A page asks for a table of TABLES with the two lines below, and what is between them is replaced.
A plot is copied if a page shows it.

    <!-- figures: NAME -->
    <!-- end -->
"""

import re
import shutil
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

import report
from report import Results, Table, geometric_means, render, render_cells
from sections import VARIANTS
from tmmalloc_tools.allocators import BASELINE, Failure
from tmmalloc_tools.measure import figure

OURS = "tmmalloc"
CLEAR_LOSS = 1.25  # a smaller difference in one workload is within the noise
PLACE = re.compile(r"^(<!-- figures: (.*?) -->\n).*?^(?=<!-- end -->)", re.MULTILINE | re.DOTALL)
Sections = dict[str, Results]


def highest(table: Table) -> dict[str, float]:
    return {
        name: max(row[name] for row in table.values() if name in row)
        for name in report.columns(table)
    }


def best_peer(row: dict[str, float]) -> str:
    return min((name for name in row if name != OURS and name not in VARIANTS), key=row.__getitem__)


def conditions(sections: Sections) -> str:
    machines = sorted({machine for results in sections.values() for machine in results.machines})
    rows = [["Section", "Workloads", "Rounds", "Scale"]]
    for name, results in sections.items():
        rounds = ", ".join(map(str, sorted(results.rounds())))
        scales = ", ".join(f"{scale:g}" for scale in sorted(results.scales))
        rows.append([f"`{name}`", str(len(results.workloads)), rounds, scales])
    return f"Measured on {'; '.join(machines)}.\n\n{render_cells(rows)}"


def summary(sections: Sections) -> str:
    def time_of(section: str, what: str, key: str = "seconds") -> Table:
        table = sections[section].table(key)
        return {f"Time of {len(table)} {what}": geometric_means(table)}

    service = report.service_table(sections["service"])
    table = (
        time_of("speed", "synthetic workloads")
        | time_of("grid", "patterns and sizes", "ns")
        | time_of("programs", "real programs")
        | {"Slowest call, noise removed, µs": highest(sections["latency"].table("worst_us"))}
        | {"MiB of a threaded service at its peak": service["peak"]}
        | {"MiB when it is idle again": service["at the end"]}
    )
    plain = {label: {n: row[n] for n in row if n not in VARIANTS} for label, row in table.items()}
    return render("", plain)


def means(sections: Sections) -> str:
    times = {"seconds": "time", "cpu_seconds": "processor time", "peak_mib": "peak memory"}
    figures = {"speed": times, "programs": times, "grid": {"ns": "time", "peak_mib": "peak memory"}}
    table = {
        f"`{section}`, {label}": geometric_means(sections[section].table(key))
        for section in figures
        for key, label in figures[section].items()
    }
    return render(f"Geometric mean against {BASELINE}", table)


def grid(sections: Sections) -> str:
    table: Table = {}
    for cell, row in sections["grid"].table("ns").items():
        pattern, size = cell.split("-")
        table.setdefault(f"`{pattern}`", {})[size] = row[OURS] / row[best_peer(row)]
    return render("Time against each cell's best peer", table)


def losses(sections: Sections) -> str:
    rows = [["Workload", "Time against the best peer", "Which is"]]
    for section in "speed", "programs", "locality", "threads":
        for workload, row in sections[section].table("seconds").items():
            if (ratio := row[OURS] / row[best_peer(row)]) > CLEAR_LOSS:
                rows.append([f"`{section}`: `{workload}`", figure(ratio), best_peer(row)])
    return render_cells(rows) if rows[1:] else "There is none."


def quoted(table: Table) -> Table:
    return {f"`{label}`": row for label, row in table.items()}


def locality(sections: Sections) -> str:
    return render("Seconds to walk", quoted(sections["locality"].table("seconds")))


def threads(sections: Sections) -> str:
    scaling = report.scaling_table(sections["threads"])
    table = {f"Throughput of 64 threads against 2, `{kind}`": scaling[kind] for kind in scaling}
    added = report.startup_table(sections["startup"])["µs added"]
    return render("", table | {"Added to the start-up of `/bin/true`, µs": added})


def latency(sections: Sections) -> str:
    results = sections["latency"]
    worst = results.table("worst_us")
    return render("Microseconds", quoted(worst) | {
        "**Highest**": highest(worst),
        "Highest 99.99th percentile": highest(results.table("p9999_us")),
        "Highest in the calmest runs": highest(results.table("seen_us")),
    })


def with_live(results: Results) -> Table:
    live, resident = results.table("live_mib"), results.table("resident_mib")
    return {label: {"in use": live[label][BASELINE]} | row for label, row in resident.items()}


def footprint(sections: Sections) -> str:
    return render("Resident MiB at the end", quoted(with_live(sections["footprint"])))


def holding(sections: Sections) -> str:
    patterns: dict[str, Table] = {}
    for cell, row in with_live(sections["holding"]).items():
        patterns.setdefault(cell.split("-")[0], {})[cell] = row
    table: Table = {}
    for pattern, cells in patterns.items():
        table[f"`{pattern}`, median"] = {
            name: statistics.median(row[name] for row in cells.values() if name in row)
            for name in report.columns(cells)
        }
        table[f"`{pattern}`, highest"] = highest(cells)
    return render("Resident MiB, over the sizes", table)


def service(sections: Sections) -> str:
    return render("Resident MiB", report.service_table(sections["service"]))


def counted(sections: Sections) -> str:
    return render("Seconds", quoted(sections["counted"].table("seconds")))


def pauses(sections: Sections) -> str:
    results = sections["pauses"]
    table = {
        title: {workload: row[OURS] for workload, row in results.table(key).items()}
        for key, title in report.TABLES["pauses"]
    }
    return render("Dropping a long list", table)


TABLES: dict[str, Callable[[Sections], str]] = {
    table.__name__: table
    for table in (conditions, summary, means, grid, losses, locality, threads, latency, footprint,
                  holding, service, counted, pauses)
}


def filled(page: Path, sections: Sections) -> str:
    def fill(place: re.Match[str]) -> str:
        if place[2] not in TABLES:
            raise Failure(f"{page} asks for {place[2]!r}; there are {', '.join(TABLES)}")
        if place[0].count("<!-- figures:") > 1:
            raise Failure(f"in {page}, {place[2]!r} has no line <!-- end -->")
        try:
            return f"{place[1]}\n{TABLES[place[2]](sections)}\n\n"
        except KeyError as missing:
            print(f"bench: no results for {missing}, so {place[2]!r} stays", file=sys.stderr)
            return place[0]

    return PLACE.sub(fill, page.read_text())


def update(sources: Path, sections: Sections, plots: Path) -> None:
    """No page changes unless all can be filled."""
    pages = [sources / "README.md", *sorted((sources / "docs").glob("*.md"))]
    texts = {page: filled(page, sections) for page in pages}
    for page, text in texts.items():
        if text != page.read_text():
            page.write_text(text)
    for plot in (plots / f"{section}.png" for section in sections):
        if plot.exists() and any(f"{plot.name})" in text for text in texts.values()):
            shutil.copyfile(plot, sources / "docs" / plot.name)
