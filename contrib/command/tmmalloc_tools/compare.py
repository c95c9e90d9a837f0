"""tmmalloc compare: run a program under each allocator, and print time and peak memory."""

import argparse
import os
import re
import shutil
import signal
import statistics
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from .allocators import BASELINE, PEERS, SPEC, Allocator, Failure, choose, preloadable
from .measure import (
    Command,
    Meter,
    Run,
    aligned,
    differ,
    figure,
    in_turn,
    positive,
    quantile,
    strays,
)

MIN_ROUNDS, MAX_ROUNDS = 5, 30  # under five, no difference can be told from noise
TARGET_SECONDS = 15
LATENCY_ROUNDS = 3
HEADROOM = "64M"
COMPLAINT_LINES = 5
MAX_INPUT_BYTES = 1 << 30


@dataclass
class Result:
    """What one allocator did with the program."""

    runs: list[Run] = field(default_factory=list)
    histograms: list[list[tuple[int, int]]] = field(default_factory=list)
    failure: str = ""

    def seconds(self) -> list[float]:
        return [run.seconds for run in self.runs]

    def outputs(self) -> set[str]:
        return {run.digest for run in self.runs}

    def remarks(self) -> list[dict[str, str]]:
        """Each run's first lines on standard error, keyed by their text without its numbers."""
        return [{re.sub(r"0x\w+|\d+", "", line): line for line in run.first_words.splitlines()}
                for run in self.runs]


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tmmalloc compare",
        usage="%(prog)s [OPTIONS] [--] PROGRAM ARGS...",
        allow_abbrev=False,
        description="Run a program under glibc's malloc, tmmalloc and whichever of "
        f"{', '.join(PEERS)} are installed. The program runs many times, so it must be safe to "
        "repeat. Piped input is replayed to each run.",
    )
    parser.add_argument(
        "--latency", action="store_true", help="also time every call, in further runs"
    )
    parser.add_argument(
        "--rounds",
        type=positive,
        metavar="N",
        help=f"runs under each allocator ({MIN_ROUNDS} to {MAX_ROUNDS}, by the program's length)",
    )
    parser.add_argument(
        "--with",
        dest="specs",
        action="append",
        default=[],
        metavar=SPEC,
        help="a further allocator",
    )
    parser.add_argument(
        "--headroom",
        metavar="SIZE",
        help=f"of the row for tmmalloc with headroom ({HEADROOM}, or without peers 0: no such row)",
    )
    parser.add_argument(
        "--no-peers", action="store_true", help="only glibc, tmmalloc and the allocators named"
    )
    parser.add_argument(
        "--any-status", action="store_true", help="measure a program whose exit status is not 0"
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    args.command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not args.command:
        parser.error("name a program to run")
    return args


def say(message: str) -> None:
    print(f"tmmalloc compare: {message}", file=sys.stderr, flush=True)


def save_input(path: Path) -> str:
    """Copy standard input to a file, so that every run reads the same. A terminal is empty."""
    if sys.stdin is None or sys.stdin.isatty():
        return os.devnull
    if not sys.stdin.seekable():
        say("reading standard input to replay it (add </dev/null if the program needs none)")
    with path.open("wb") as copy:
        while chunk := sys.stdin.buffer.read(1 << 20):
            if copy.tell() + len(chunk) > MAX_INPUT_BYTES:
                raise Failure(
                    "standard input is over 1 GiB: give the program a file to read instead"
                )
            copy.write(chunk)
    return str(path)


class Comparison:
    """One command under several allocators, of which the first is the baseline."""

    def __init__(self, meter: Meter, command: Command, allocators: list[Allocator]) -> None:
        self.meter, self.command, self.allocators = meter, command, allocators
        self.program = command.argv[0]
        self.results = {allocator.name: Result() for allocator in allocators}
        self.status = 0  # the baseline's, which every run must match
        self.notes: list[str] = []

    def working(self) -> list[Allocator]:
        return [
            allocator for allocator in self.allocators if not self.results[allocator.name].failure
        ]

    def check_status(self, allocator: Allocator, run: Run) -> None:
        if run.status != self.status:
            complaint = run.complaint(f"under {allocator.name}, {self.program}")
            if allocator.name == BASELINE:
                raise Failure(f"the program cannot be repeated: on a later run {complaint}")
            self.results[allocator.name].failure = complaint

    def accept_baseline(self, run: Run, providers: dict[str, str], any_status: bool) -> None:
        if run.status < 0 or (run.status and not any_status):
            hint = "\nIf that status is expected, add --any-status." if run.status > 0 else ""
            raise Failure(run.complaint(f"with nothing preloaded, {self.program}") + hint)
        if not providers:
            raise Failure(
                f"cannot preload into {self.program}: it is static, setuid or not built for glibc"
            )
        if all(program == provider for program, provider in providers.items()):
            raise Failure(
                f"{self.program} has a malloc of its own built in, which preloading cannot replace"
            )
        self.status = run.status
        for program, provider in strays(providers, self.allocators[0]).items():
            rows = "every row" if program == provider else f"the {BASELINE} row"
            self.notes.append(f"In {rows}, {program} runs on the malloc of {provider}.")

    def warm_up(self, any_status: bool) -> float:
        """Run once under each allocator, which proves that it is loaded. Gives the seconds."""
        seconds = 0.0
        for allocator in in_turn(self.allocators, 1, "warming up"):
            run, providers = self.meter.trace(self.command, allocator)
            seconds += run.seconds
            if allocator.name == BASELINE:
                self.accept_baseline(run, providers, any_status)
                continue
            self.check_status(allocator, run)
            if run.status == self.status and strays(providers, allocator) == providers:
                complaint = f"{self.program} did not get its malloc from {allocator.library}"
                self.results[allocator.name].failure = f"{complaint}\n{run.last_words}".strip()
        return seconds

    def time_runs(self, rounds: int) -> None:
        for allocator in in_turn(self.working(), rounds, "timing"):
            run = self.meter.run(self.command, allocator.environment())
            self.check_status(allocator, run)
            self.results[allocator.name].runs.append(run)

    def time_calls(self, rounds: int) -> None:
        for allocator in in_turn(self.working(), rounds, "timing each call"):
            run, histogram = self.meter.time_calls(self.command, allocator)
            self.check_status(allocator, run)
            self.results[allocator.name].histograms.append(histogram)

    def note_complaints(self) -> None:
        """An allocator that refuses a setting says so, and runs on without it."""
        usual = {key for remarks in self.results[BASELINE].remarks() for key in remarks}
        for allocator in self.working():
            first, *others = self.results[allocator.name].remarks()
            lines = [line for key, line in first.items()
                     if key not in usual and all(key in remarks for remarks in others)]
            if lines:
                self.notes.append(f"Under {allocator.name}, standard error also said:")
                self.notes += ["    " + "".join(c if c.isprintable() else "?" for c in line)
                               for line in lines[:COMPLAINT_LINES]]

    def check_outputs(self) -> None:
        expected = self.results[BASELINE].outputs()
        if len(expected) > 1:
            self.notes.append(
                "The output changes from run to run even under glibc, so it was not compared."
            )
            return
        for allocator in self.working():
            if self.results[allocator.name].outputs() != expected:
                self.results[
                    allocator.name
                ].failure = f"under {allocator.name}, the output differs from glibc's"


def duration(seconds: float) -> str:
    unit, size = next(
        (pair for pair in [("s", 1.0), ("ms", 1e-3), ("us", 1e-6)] if seconds >= pair[1]),
        ("ns", 1e-9),
    )
    return f"{figure(seconds / size)} {unit}"


def verdict(these: list[float], baseline: list[float]) -> str:
    change = statistics.median(these) / statistics.median(baseline) - 1
    if len(these) < MIN_ROUNDS:
        return f"{change:+.1%}"
    direction = "slower" if change > 0 else "faster"
    return f"{change:+.1%}, {direction if differ(these, baseline) else 'within noise'}"


def table(results: dict[str, Result], latency: bool) -> str:
    rows = [["allocator", "time", "range", f"against {BASELINE}", "processor", "peak memory"]]
    rows[0] += ["99.99%", "slowest call"] if latency else []
    for name, result in results.items():
        if result.failure:
            rows.append([name, "failed"] + [""] * (len(rows[0]) - 2))
            continue
        seconds = result.seconds()
        row = [
            name,
            duration(statistics.median(seconds)),
            f"{duration(min(seconds))} to {duration(max(seconds))}",
            "" if name == BASELINE else verdict(seconds, results[BASELINE].seconds()),
            duration(statistics.median(run.cpu_seconds for run in result.runs)),
            f"{figure(statistics.median(run.peak_mib for run in result.runs))} MiB",
        ]
        for fraction in (0.9999, 1) if latency else ():
            nanoseconds = min(quantile(histogram, fraction) for histogram in result.histograms)
            row.append(duration(nanoseconds / 1e9) if nanoseconds else "no calls")
        rows.append(row)
    return "\n".join("   ".join(row).rstrip() for row in aligned(rows))


def compare(args: argparse.Namespace, library: str, scratch: Path) -> int:
    headroom = args.headroom or ("0" if args.no_peers else HEADROOM)
    ahead = Allocator("headroom", preloadable(library), {"TMMALLOC_HEADROOM": headroom})
    allocators = choose(library, args.specs, not args.no_peers)
    has_headroom = headroom != "0" and all(other.name != ahead.name for other in allocators)
    if has_headroom:
        allocators.insert([other.name for other in allocators].index("tmmalloc") + 1, ahead)
    command = Command(args.command, save_input(scratch / "stdin"))
    comparison = Comparison(Meter(library, scratch), command, allocators)
    seconds = comparison.warm_up(args.any_status)
    rounds = args.rounds or max(MIN_ROUNDS, min(MAX_ROUNDS, int(TARGET_SECONDS / seconds)))
    comparison.time_runs(rounds)
    comparison.check_outputs()
    comparison.note_complaints()
    notes = [f"Times and memory are medians; runs under each allocator: {rounds}."]
    if has_headroom:
        notes.append(f"The headroom row is tmmalloc with TMMALLOC_HEADROOM={headroom}.")
    if rounds < MIN_ROUNDS:
        notes.append(f"It takes {MIN_ROUNDS} rounds to tell any difference from noise.")
    if args.latency:
        comparison.time_calls(min(rounds, LATENCY_ROUNDS))
        notes.append("Call times are the lowest of further runs, and include interruptions.")
    absent = [name for name in PEERS if name not in comparison.results]
    if absent and not args.no_peers:
        notes.append(f"Not installed: {', '.join(absent)}.")
    print(
        table(comparison.results, args.latency), "", *notes, *comparison.notes, sep="\n", flush=True
    )
    failures = [result.failure for result in comparison.results.values() if result.failure]
    for failure in failures:
        say(failure)
    return 1 if failures else 0


def main(argv: list[str]) -> int:
    args = parse_arguments(argv)
    if not shutil.which(args.command[0]):
        exists = "/" in args.command[0] and os.path.exists(args.command[0])
        say(f"{args.command[0]}: " + ("not an executable file" if exists else "no such program"))
        return 126 if exists else 127
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the scratch files go
    try:
        if not (library := os.environ.get("TM_LIBRARY")):
            raise Failure("TM_LIBRARY must name libtmmalloc.so; the tmmalloc command sets it")
        with tempfile.TemporaryDirectory(prefix="tmmalloc-") as scratch:
            return compare(args, library, Path(scratch))
    except (Failure, OSError) as error:
        say(str(error))
        return 1
    except KeyboardInterrupt:
        return 130
