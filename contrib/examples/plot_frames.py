#!/usr/bin/python3
"""plot_frames.py PICTURE RUN...: draw outputs of frame_loop.c, each under its file's name."""

import sys
from pathlib import Path

from matplotlib.figure import Figure  # type: ignore[import]

FRAME_MS = 1000 / 120
COLOURS = ["#555555", "#D55E00", "#0072B2", "#009E73"]


def main(picture: str, runs: list[Path]) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    times, memory = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    for number, run in enumerate(runs):
        rows = [line.split() for line in run.read_text().splitlines()[1:]]
        frames = [float(ms) for ms, _ in rows]
        late = sum(ms > FRAME_MS for ms in frames)
        style = {"color": COLOURS[number % len(COLOURS)], "linewidth": 1.2}
        times.plot(frames, label=f"{run.stem}: {late} late, longest {max(frames):.1f} ms", **style)
        memory.plot([int(mib) for _, mib in rows], **style)
    times.axhline(FRAME_MS, color="black", linestyle=":", linewidth=1, label="a frame at 120 Hz")
    times.set(ylabel="frame time (ms)", ylim=0)
    memory.set(xlabel="frame, while levels load, are played and unload", ylabel="resident MiB",
               ylim=0)
    times.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    try:
        main(sys.argv[1], [Path(name) for name in sys.argv[2:]])
    except (OSError, ValueError) as error:
        sys.exit(f"plot_frames.py: {error}")
