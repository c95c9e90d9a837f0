"""tmmalloc report: put statistics files and heap profiles into one page, which report.js draws."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import Any

from .records import BadInput, Profile, Sample, Symbol, read

POINTS_MOST = 1000
UNKNOWN = Symbol("(unknown)", "", False)


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tmmalloc report",
        description="Turn the files that `tmmalloc run --stats-file=FILE --stats-interval=100ms "
        "--profile=FILE` wrote into one HTML page that needs no other file.")
    parser.add_argument("files", nargs="+", metavar="FILE", help="statistics, or a heap profile")
    parser.add_argument("-o", "--output", default="tmmalloc-report.html", metavar="PAGE",
                        help="the page to write (default: %(default)s)")
    return parser.parse_args(argv)


def fullest(samples: list[Sample]) -> Sample:
    return max(samples, key=lambda sample: sample.figures["live_bytes"])


def describe_samples(samples: list[Sample]) -> dict[str, Any]:
    """A long run is thinned out to the fullest sample of each stretch, so no peak is lost."""
    samples = sorted(samples, key=lambda sample: sample.figures["time_ms"])
    step = len(samples) // POINTS_MOST + 1
    kept = [fullest(samples[i:min(i + step, len(samples) - 1)])
            for i in range(0, len(samples) - 1, step)] + samples[-1:]
    most = fullest(samples)
    return {"samples": [sample.figures for sample in kept], "fullest": most.figures,
            "classes": most.classes, "types": most.types}


def frames_to_show(symbols: list[Symbol]) -> list[Symbol]:
    """Outermost first, from main() on. Unnamed frames in a row and in one file become one."""
    shown: list[Symbol] = []
    for symbol in symbols:
        if symbol.label.startswith("__libc_start_"):
            break
        if symbol.named or not shown or shown[-1].named or shown[-1].file != symbol.file:
            shown.append(symbol)
        if symbol.label == "main":
            break
    return shown[::-1] or [UNKNOWN]


def describe_profile(profile: Profile) -> dict[str, Any]:
    """Frames become indices into one list of functions."""
    indices: dict[Symbol, int] = {}
    stacks = []
    for stack in profile.stacks:
        shown = frames_to_show([profile.symbols.get(at, UNKNOWN) for at in stack.addresses])
        stacks.append({"frames": [indices.setdefault(symbol, len(indices)) for symbol in shown],
                       "peak": stack.peak, "live": stack.live, "total": stack.total})
    return {"rate": profile.rate, "functions": list(indices), "stacks": stacks}


def list_processes(samples: list[Sample], profiles: list[Profile]) -> list[dict[str, Any]]:
    """One entry for each process, with its profile if it has one. The one to show comes first."""
    runs: dict[tuple[str, int, int], list[Sample]] = {}
    for sample in samples:
        runs.setdefault((sample.program, sample.pid, sample.start_ms), []).append(sample)
    processes = [{"program": program, "pid": pid, **describe_samples(run)}
                 for (program, pid, _), run in reversed(runs.items())]
    for profile in profiles:
        owners = [process for process in processes if "profile" not in process
                  and (process["program"], process["pid"]) == (profile.program, profile.pid)]
        if not owners:
            owners = [{"program": profile.program, "pid": profile.pid}]
            processes += owners
        owners[0]["profile"] = describe_profile(profile)
    return sorted(processes, key=lambda process: (
        "profile" not in process, -process.get("fullest", {}).get("peak_bytes", 0)))


def make_page(processes: list[dict[str, Any]]) -> str:
    """Without a "<" in it, no name can end the script element that holds the data."""
    here = Path(__file__).parent
    script = (here / "report.js").read_text(encoding="utf-8")
    page = (here / "report.html").read_text(encoding="utf-8").replace("@SCRIPT@", script)
    data = json.dumps(processes, separators=(",", ":")).replace("<", "\\u003c")
    return page.replace("@DATA@", data)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text)


def fail(message: str) -> int:
    print(f"tmmalloc: {printable(message)}", file=sys.stderr)
    return 1


def main(argv: list[str]) -> int:
    arguments = parse_arguments(argv)
    samples: list[Sample] = []
    profiles: list[Profile] = []
    for path in arguments.files:
        try:
            content = read(path)
        except BadInput as error:
            return fail(f"cannot read {path}: {error}")
        if os.path.exists(arguments.output) and os.path.samefile(path, arguments.output):
            return fail(f"cannot write {arguments.output}: it is one of the inputs")
        if isinstance(content, Profile):
            profiles.append(content)
        else:
            samples += content
    page = make_page(list_processes(samples, profiles))
    try:
        Path(arguments.output).write_text(page, encoding="utf-8")
    except OSError as error:
        return fail(f"cannot write {arguments.output}: {error.strerror}")
    print(f"tmmalloc: wrote {printable(arguments.output)}", file=sys.stderr)
    return 0
