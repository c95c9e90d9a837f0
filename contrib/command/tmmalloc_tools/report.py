"""tmmalloc report: put statistics files and heap profiles into one page, which report.js draws."""

import argparse
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from .records import BadInput, Profile, Sample, Symbol, holds_records, read

POINTS_MOST = 1000
CLOCK_TICK_MS = 10  # of time_ms, at most
UNKNOWN = Symbol("(unknown)", "", False)
# The standard libraries of C++ and Rust, by their sources or else by their names.
LIBRARY_SOURCE = re.compile(r"/include/c\+\+/|^/rust(c|/deps)/")
LIBRARY_NAME = re.compile(r"([\w ]+[ *&])?[<&*]*(std|__gnu_cxx|alloc|core|hashbrown)::"
                          r"|operator new|__(rust|rdl)_|__rustc::|<\w+ as (alloc|core)::")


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
            "classes": most.classes, "types": most.types, "threads": samples[-1].threads}


def frames_to_show(symbols: list[Symbol]) -> list[Symbol]:
    """Outermost first, from main() on. Unnamed frames in a row and in one file become one."""
    shown: list[Symbol] = []
    for symbol in symbols:
        if symbol.label.startswith("__libc_start_") or "__rust_begin_short_back" in symbol.label:
            break
        if symbol.named or not shown or shown[-1].named or shown[-1].file != symbol.file:
            shown.append(symbol)
        if symbol.label == "main":
            break
    return shown[::-1] or [UNKNOWN]


def is_in_library(symbol: Symbol) -> bool:
    return bool(LIBRARY_SOURCE.search(symbol.source) if symbol.source
                else LIBRARY_NAME.match(symbol.label))


def describe_profile(profile: Profile) -> dict[str, Any]:
    """Frames become indices into one list of functions. A stack's site is the frame whose line the
    user would look at."""
    indices: dict[Symbol, int] = {}
    stacks = []
    for stack in profile.stacks:
        shown = frames_to_show([symbol for address in stack.addresses
                                for symbol in profile.symbols.get(address, [UNKNOWN])])
        site = max((i for i, symbol in enumerate(shown) if not is_in_library(symbol)),
                   default=len(shown) - 1)
        stacks.append({
            "frames": [indices.setdefault(symbol._replace(source=""), len(indices))
                       for symbol in shown],
            "site": site, "source": shown[site].source, "blocks": stack.blocks, **stack.bytes})
    return {"rate": profile.rate, "functions": [symbol[:3] for symbol in indices],
            "stacks": stacks, **profile.figures}


def newest_run_first(processes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A run is a process and those that start while it lives, and its weightiest comes first.
    Files that do not say when are taken for older, in their order."""
    runs: list[list[dict[str, Any]]] = []
    end = 0
    for process in sorted(processes, key=lambda process: int(process["started"])):
        if process["started"] >= end - CLOCK_TICK_MS or not process["started"]:
            runs.append([])
        runs[-1].append(process)
        if process["started"] and "samples" in process:
            end = max(end, process["started"] + process["samples"][-1]["time_ms"])
    return [process for run in reversed(runs) for process in sorted(run, key=lambda process: (
        "profile" not in process, -process.get("fullest", {}).get("peak_bytes", 0)))]


def list_processes(samples: list[Sample], profiles: list[Profile]) -> list[dict[str, Any]]:
    """One entry for each process, with its profile if it has one. The one to show comes first."""
    runs: dict[tuple[str, int, int, int], list[Sample]] = {}
    for sample in samples:
        key = sample.program, sample.pid, sample.started, sample.start_ms
        runs.setdefault(key, []).append(sample)
    processes = [{"program": program, "pid": pid, "started": started, **describe_samples(run)}
                 for (program, pid, started, _), run in runs.items()]
    for profile in profiles:
        identity = {"program": profile.program, "pid": profile.pid, "started": profile.started}
        owners = [process for process in processes if "profile" not in process
                  and all(process[name] == value for name, value in identity.items())]
        if not owners:
            owners = [identity]
            processes += owners
        owners[-1]["profile"] = describe_profile(profile)
    return newest_run_first(processes)


def make_page(processes: list[dict[str, Any]]) -> str:
    """Without a "<" in it, no name can end the script element that holds the data."""
    here = Path(__file__).parent
    script = (here / "report.js").read_text(encoding="utf-8")
    page = (here / "report.html").read_text(encoding="utf-8").replace("@SCRIPT@", script)
    data = json.dumps(processes, separators=(",", ":")).replace("<", "\\u003c")
    return page.replace("@DATA@", data)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text)


def say(message: str) -> None:
    print(f"tmmalloc: {printable(message)}", file=sys.stderr)


def fail(message: str) -> int:
    say(message)
    return 1


def main(argv: list[str]) -> int:
    arguments = parse_arguments(argv)
    samples: list[Sample] = []
    profiles: list[Profile] = []
    for path in arguments.files:
        try:
            content = read(path, lambda warning: say(f"{path}: {warning}"))
        except BadInput as error:
            return fail(f"cannot read {path}: {error}")
        if os.path.exists(arguments.output) and os.path.samefile(path, arguments.output):
            return fail(f"cannot write {arguments.output}: it is one of the inputs")
        if isinstance(content, Profile):
            profiles.append(content)
        else:
            samples += content
    if holds_records(arguments.output):
        return fail(f"not writing over {arguments.output}, which holds a profile or statistics: "
                    "name the page after -o")
    page = make_page(list_processes(samples, profiles))
    try:
        Path(arguments.output).write_text(page, encoding="utf-8")
    except OSError as error:
        return fail(f"cannot write {arguments.output}: {error.strerror}")
    say(f"wrote {arguments.output}")
    return 0
