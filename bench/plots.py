"""Draw a results folder's JSON as PNG files. An allocator has one colour in all of them."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure  # type: ignore[import]

from report import Results, columns, geometric_means, relative
from tmmalloc_tools.allocators import BASELINE

# From Okabe and Ito's palette for colour-blind readers.
COLOURS = {
    BASELINE: "#555555",
    "jemalloc": "#56B4E9",
    "mimalloc": "#009E73",
    "tcmalloc": "#CC79A7",
    "tmmalloc": "#D55E00",
    "headroom": "#E69F00",
    "background": "#E69F00",  # never beside headroom
}
FURTHER_COLOURS = ["#0072B2", "#7B3294", "#8C6D31", "#BCBD22"]
Colours = dict[str, str]


def speed(results: Results, colours: Colours) -> Any:
    """A group of bars for each workload, and one for the geometric mean."""
    table = results.table("seconds")
    rows = relative(table) | {"geometric\nmean": geometric_means(table)}
    names = [name for name in columns(rows) if name != BASELINE]
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    width = 0.8 / len(names)
    for place, name in enumerate(names):
        lefts = [group - 0.4 + place * width for group in range(len(rows))]
        heights = [row.get(name, math.nan) for row in rows.values()]
        bars = axes.bar(lefts, heights, width, align="edge", color=colours[name], label=name)
        backing = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
        axes.bar_label(bars, fmt="%.2f", fontsize=7, rotation=90, padding=3, bbox=backing)
    axes.axhline(1, color=colours[BASELINE], linestyle="--", label=BASELINE, zorder=0)
    axes.set_xticks(range(len(rows)), list(rows))
    axes.set_ylabel(f"time against {BASELINE} (lower is better)")
    axes.set_xlim(-0.5, len(rows) - 0.5)
    axes.margins(y=0.1)
    return figure


def panels(results: Results, x_label: str, y_label: str) -> tuple[Any, list[Any]]:
    """A figure with a titled panel for each workload."""
    across = min(3 if len(results.workloads) <= 6 else 4, len(results.workloads))
    down = math.ceil(len(results.workloads) / across)
    figure = Figure(figsize=(max(8, 4 * across), 1 + 3 * down), layout="constrained")
    figure.supxlabel(x_label, fontsize=10)
    figure.supylabel(y_label, fontsize=10)
    numbered = enumerate(results.workloads, 1)
    return figure, [figure.add_subplot(down, across, n, title=title) for n, title in numbered]


def line(axes: Any, points: list[Any], name: str, colours: Colours) -> None:
    width = 2.2 if name == "tmmalloc" else 1.3
    axes.plot(*zip(*points), label=name, color=colours[name], linewidth=width)


def latency(results: Results, colours: Colours) -> Any:
    figure, all_axes = panels(results, "one call in this many ...", "... takes at least (µs)")
    for axes, row in zip(all_axes, results.workloads.values()):
        for name, runs in row.items():
            run = min(runs, key=lambda run: float(run["worst_us"]))
            line(axes, [(run["calls"] / rank, us) for rank, us in run["tail"]], name, colours)
        axes.set(xscale="log", yscale="log")
        axes.grid(alpha=0.3)
    return figure


def footprint(results: Results, colours: Colours) -> Any:
    figure, all_axes = panels(results, "seconds", "resident MiB")
    for axes, row in zip(all_axes, results.workloads.values()):
        for name, runs in row.items():
            timeline = min(runs, key=lambda run: float(run["resident_mib"]))["timeline"]
            line(axes, [sample[:2] for sample in timeline], name, colours)
            axes.plot(*timeline[-1][:2], "o", color=colours[name], markersize=4)
        live = row[BASELINE][0]["live_mib"]
        axes.axhline(live, color="black", linestyle=":", linewidth=1, label="in use at the end")
        axes.locator_params(axis="x", nbins=4)
        axes.grid(alpha=0.3)
    return figure


def sweep(results: Results, colours: Colours) -> Any:
    """A large block's time is divided by its pages, or the lines would be too steep to compare."""
    figure, all_axes = panels(results, "bytes", "ns for a block, or above 4 KiB for each 4 KiB")
    for axes, workload in zip(all_axes, results.workloads):
        curves = {int(size): row for size, row in results.curves(workload).items()}
        for name in results.workloads[workload]:
            points = [(size, row[name] / max(1, size / 4096)) for size, row in curves.items()]
            line(axes, points, name, colours)
        axes.set(xscale="log", yscale="log")
        axes.set_xticks([16 << n for n in range(0, 21, 4)], ["16", "256", "4K", "64K", "1M", "16M"])
        axes.tick_params(axis="x", which="minor", bottom=False)
        axes.grid(alpha=0.3)
    return figure


def service(results: Results, colours: Colours) -> Any:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for name, runs in results.workloads["service"].items():
        line(axes, min(runs, key=lambda run: float(run["mean_mib"]))["timeline"], name, colours)
    axes.set(xlabel="seconds", ylabel="resident MiB", xlim=0, ylim=0)
    axes.grid(alpha=0.3)
    return figure


PLOTS = {
    "speed": speed,
    "programs": speed,
    "sweep": sweep,
    "latency": latency,
    "footprint": footprint,
    "service": service,
}


def draw(sections: dict[str, Results], folder: Path) -> None:
    names = {name for results in sections.values() for name in columns(results.workloads)}
    further = sorted(names - set(COLOURS))
    colours = COLOURS | dict(zip(further, FURTHER_COLOURS * len(further)))
    for section in PLOTS.keys() & sections.keys():
        figure = PLOTS[section](sections[section], colours)
        keys: dict[str, Any] = {}
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
            keys |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels())}
        figure.suptitle(" ", fontsize=24)  # keeps a strip free for the legend
        figure.legend(keys.values(), keys, loc="upper center", ncol=len(keys), frameon=False)
        figure.savefig(folder / f"{section}.png", dpi=110)
