"""Turn a results folder's JSON into Markdown tables."""

import json
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tmmalloc_tools.allocators import BASELINE, Failure
from tmmalloc_tools.measure import aligned, figure

Workloads = dict[str, dict[str, list[dict[str, Any]]]]  # workload, allocator, round, figure
Table = dict[str, dict[str, float]]  # workload, allocator

PROCESSOR = ("cpu_seconds", "Processor seconds of all threads")

# The plain tables of each section, as (figure, title).
TABLES = {
    "micro": [("ns", "Nanoseconds an operation")],
    "speed": [("seconds", "Seconds"), PROCESSOR, ("peak_mib", "Peak resident MiB")],
    "programs": [("seconds", "Seconds"), PROCESSOR, ("peak_mib", "Peak resident MiB")],
    "grid": [("ns", "Nanoseconds a block"), ("peak_mib", "Peak resident MiB")],
    "locality": [("seconds", "Seconds to walk"), ("build_seconds", "Seconds to build")],
    "holding": [("resident_mib", "Resident MiB")],
    "latency": [
        ("worst_us", "Slowest call, noise removed, µs"),
        ("seen_us", "Slowest call of the calmest run, µs"),
        ("p9999_us", "99.99th percentile, noise removed, µs"),
        PROCESSOR,
    ],
    "footprint": [("resident_mib", "Resident MiB at the end")],
    "threads": [("seconds", "Seconds"), ("peak_mib", "Peak resident MiB")],
    "counted": [("seconds", "Seconds"), ("peak_mib", "Peak resident MiB")],
    "pauses": [
        ("worst_us", "Slowest call, noise removed, µs"),
        ("seen_us", "Slowest call of the calmest run, µs"),
        ("peak_mib", "Peak resident MiB"),
    ],
}


@dataclass(frozen=True)
class Results:
    """One section's."""

    workloads: Workloads
    machines: set[str]
    scales: set[float]

    def rounds(self) -> set[int]:
        return {len(runs) for row in self.workloads.values() for runs in row.values()}

    def settings(self) -> str:
        text = f"Rounds: {', '.join(map(str, sorted(self.rounds())))}."
        if self.scales != {1}:
            text += f" Scale: {', '.join(map(str, sorted(self.scales)))}."
        return text

    def table(self, key: str, pick: Callable[[list[float]], float] = min) -> Table:
        return {
            workload: {name: pick([run[key] for run in runs]) for name, runs in row.items()}
            for workload, row in self.workloads.items()
        }

    def curves(self, workload: str) -> Table:
        """For a workload of the sweep: by size, each allocator's fewest nanoseconds."""
        table: Table = {}
        for name, runs in self.workloads[workload].items():
            for size, ns in (point for run in runs for point in run["points"]):
                row = table.setdefault(str(size), {})
                row[name] = min(ns, row.get(name, ns))
        return table


def read_section(path: Path) -> dict[str, Any]:
    try:
        saved: dict[str, Any] = json.loads(path.read_text())
        if all(e["runs"] and {"machine", "scale"} <= set(e["conditions"]) for e in saved.values()):
            return saved
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise Failure(f"{path} does not hold this suite's results: move it away")


def load(folder: Path, sections: list[str]) -> dict[str, Results]:
    results = {}
    for section in sections:
        if (path := folder / f"{section}.json").exists():
            saved = read_section(path)
            results[section] = Results(
                {workload: entry["runs"] for workload, entry in saved.items()},
                {entry["conditions"]["machine"] for entry in saved.values()},
                {entry["conditions"]["scale"] for entry in saved.values()},
            )
    if not results:
        raise Failure(f"there are no results in {folder}")
    return results


def columns(table: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(name for row in table.values() for name in row))


def relative(table: Table) -> Table:
    """The rows that have a figure for the baseline, divided by it."""
    return {
        workload: {name: value / row[BASELINE] for name, value in row.items()}
        for workload, row in table.items()
        if row.get(BASELINE)
    }


def geometric_means(table: Table) -> dict[str, float]:
    """Against the baseline. An allocator that lacks one of the baseline's rows has none."""
    rows = relative(table)
    return {
        name: statistics.geometric_mean(row[name] for row in rows.values())
        for name in columns(rows)
        if all(row.get(name) for row in rows.values())
    }


def render(title: str, table: Table) -> str:
    names = columns(table)
    rows = [[title, *names]]
    for label, row in table.items():
        rows.append([label, *(figure(row[name]) if name in row else "" for name in names)])
    return render_cells(rows)


def render_cells(rows: list[list[str]]) -> str:
    head, *body = aligned(rows)
    rule = ["-" * len(head[0]), *("-" * (len(cell) - 1) + ":" for cell in head[1:])]
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *body])


def plain_table(results: Results, key: str, title: str) -> str:
    table = results.table(key)
    table[f"geometric mean against {BASELINE}"] = geometric_means(table)
    spreads = results.table(key, lambda values: max(values) / min(values) - 1)
    if key in ("seconds", "ns") and any(any(row.values()) for row in spreads.values()):
        table["typical spread of the rounds, %"] = {
            name: 100 * statistics.median(row[name] for row in spreads.values() if name in row)
            for name in columns(spreads)
        }
    return render(title, {label: row for label, row in table.items() if row})


def scaling_table(results: Results) -> Table:
    seconds = results.table("seconds")
    return {
        kind: {name: few[name] / many[name] for name in few if name in many}
        for kind in ("private", "shared")
        if (few := seconds.get(f"{kind}-2")) and (many := seconds.get(f"{kind}-64"))
    }


def counted_table(results: Results) -> Table:
    seconds = results.table("seconds")
    return {
        label: {name: ours["tmmalloc"] / value for name, value in row.items()}
        for label, row in seconds.items()
        if (ours := seconds.get(label.split("/")[0] + "/tm_rc")) and ours is not row
    }


def startup_table(results: Results) -> Table:
    seconds = results.table("seconds", statistics.median)["true"]
    return {
        "µs": {name: value * 1e6 for name, value in seconds.items()},
        "µs added": {name: (value - seconds[BASELINE]) * 1e6 for name, value in seconds.items()},
        "peak resident MiB": results.table("peak_mib", statistics.median)["true"],
    }


def service_table(results: Results) -> Table:
    labels = {"peak_mib": "peak", "mean_mib": "mean", "resident_mib": "at the end"}
    return {label: results.table(key)["service"] for key, label in labels.items()}


def markdown(sections: dict[str, Results]) -> str:
    machines = sorted({machine for results in sections.values() for machine in results.machines})
    parts = [f"Measured on {'; '.join(machines)}. A figure is the lowest of its rounds."]
    for section, results in sections.items():
        parts += [f"## {section}", results.settings()]
        parts += [plain_table(results, key, title) for key, title in TABLES.get(section, [])]
        if section in ("footprint", "holding"):
            live = results.table("live_mib")
            amounts = (f"{workload} {figure(row[BASELINE])}" for workload, row in live.items())
            parts.append(f"MiB in use: {', '.join(amounts)}.")
        elif section == "threads" and (scaling := scaling_table(results)):
            parts.append(render("Throughput of 64 threads against 2", scaling))
        elif section == "counted" and (ratios := counted_table(results)):
            parts.append(render("Time of tm_rc against", ratios))
        elif section == "sweep":
            parts += [render(f"{w}: ns by bytes", results.curves(w)) for w in results.workloads]
        elif section == "service":
            parts.append(render("Resident MiB", service_table(results)))
        elif section == "startup":
            parts.append(render("/bin/true, medians", startup_table(results)))
    return "\n\n".join(parts) + "\n"
