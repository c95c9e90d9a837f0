"""Measure a command under an allocator, for both `tmmalloc compare` and `make bench`."""

import argparse
import array
import hashlib
import json
import math
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .allocators import Allocator, Failure, preloadable

HISTOGRAM_STEPS = 32  # as in calltimer.c


@dataclass(frozen=True)
class Command:
    argv: list[str]
    stdin: str = os.devnull
    settings: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    status: int  # the exit status, or minus the signal
    seconds: float
    cpu_seconds: float  # of all its threads, and of the children that it waited for
    peak_mib: float  # of the largest process, if there were several
    digest: str  # of standard output
    first_words: str  # the start of standard error
    last_words: str  # the end of standard error

    def ending(self) -> str:
        if self.status < 0:
            return f"was killed by signal {-self.status} ({signal.strsignal(-self.status)})"
        return f"exited with status {self.status}"

    def complaint(self, who: str) -> str:
        return f"{who} {self.ending()}" + (f":\n{self.last_words}" if self.last_words else "")


class Meter:
    """Runs commands one at a time, with the helpers that lie beside tmmalloc's library."""

    def __init__(self, library: str, scratch: Path) -> None:
        self.library, self.scratch = Path(library), scratch
        self.output = scratch / "stdout"  # of the latest run

    def helper(self, name: str) -> str:
        folder = self.library.absolute().parent
        places = [
            folder / "tmmalloc",
            folder.parent / "contrib/command/measure",
            folder.parent / "contrib/command/measure/.libs",
        ]
        for place in places:  # as installed, then as built
            if (place / name).is_file():
                return str(place / name)
        raise Failure(f"{name} is missing from {places[0]}: build or install tmmalloc again")

    def run(self, command: Command, variables: dict[str, str]) -> Run:
        report, errors = self.scratch / "report", self.scratch / "stderr"
        settings = [f"{name}={value}" for name, value in (command.settings | variables).items()]
        argv = [self.helper("stopwatch"), str(report), *settings, "--", *command.argv]
        with open(command.stdin, "rb") as stdin, self.output.open("w+b") as out, errors.open(
            "w+b"
        ) as err:
            stopwatch = subprocess.run(argv, stdin=stdin, stdout=out, stderr=err)
            err.seek(0)
            first_words = err.read(8000).decode(errors="replace").rpartition("\n")[0]
            err.seek(max(0, errors.stat().st_size - 2000))
            last_words = err.read().decode(errors="replace").strip()
            out.seek(0)
            digest = hashlib.sha256()
            while chunk := out.read(1 << 20):
                digest.update(chunk)
        if stopwatch.returncode:
            raise Failure(last_words or f"the measurement of {command.argv[0]} was killed")
        figures = json.loads(report.read_text())
        status = os.waitstatus_to_exitcode(figures["status"])
        return Run(
            status, figures["seconds"], figures["cpu_seconds"], figures["peak_kib"] / 1024,
            digest.hexdigest(), first_words, last_words
        )

    def trace(self, command: Command, allocator: Allocator) -> tuple[Run, dict[str, str]]:
        """Run once with the loader's log on. Also gives the file whose malloc each program got.

        A static or setuid program writes no log, and so is absent."""
        logging = {"LD_DEBUG": "bindings", "LD_DEBUG_OUTPUT": str(self.scratch / "loader")}
        run = self.run(command, allocator.environment() | logging)
        providers: dict[str, str] = {}
        for path in self.scratch.glob("loader.*"):
            log = path.read_text(errors="replace")
            path.unlink()
            bindings = re.findall(
                r"binding file (.+) \[0\] to (.+) \[0\]: normal symbol `malloc'", log
            )
            for program in re.findall(r"transferring control: (.+)", log):
                # A program that is not position-independent binds to its own stub as well.
                others = [target for source, target in bindings if source == program != target]
                providers[program] = others[0] if others else program
        return run, providers

    def time_calls(
        self, command: Command, allocator: Allocator
    ) -> tuple[Run, list[tuple[int, int]]]:
        """Run once, timing each call. Also gives (nanoseconds, calls), fastest first."""
        path = self.scratch / "histogram"
        path.write_bytes(b"")
        variables = allocator.environment(in_front=preloadable(self.helper("calltimer.so")))
        run = self.run(command, variables | {"TM_HISTOGRAM": str(path)})
        counts = array.array("Q", path.read_bytes())
        return run, [(bucket_top(bucket), calls) for bucket, calls in enumerate(counts) if calls]


def strays(providers: dict[str, str], allocator: Allocator) -> dict[str, str]:
    """The programs of a trace that did not get the allocator's malloc, and whose they got."""

    def is_expected(provider: str) -> bool:
        if not allocator.library:
            return Path(provider).name.startswith("libc.so")
        return os.path.realpath(provider) == os.path.realpath(allocator.library)

    return {
        program: provider for program, provider in providers.items() if not is_expected(provider)
    }


def bucket_top(bucket: int) -> int:
    """The longest time, in nanoseconds, that falls into a bucket of calltimer.c's histogram."""
    shift = max(0, bucket // HISTOGRAM_STEPS - 1)
    return ((bucket - shift * HISTOGRAM_STEPS + 1) << shift) - 1


def quantile(histogram: list[tuple[int, int]], fraction: float) -> int:
    """The time that this fraction of the calls stay within; 0 if there were none."""
    remaining = math.ceil(fraction * sum(calls for _, calls in histogram))
    for nanoseconds, calls in histogram:
        remaining -= calls
        if remaining <= 0:
            return nanoseconds
    return 0


def differ(these: list[float], those: list[float]) -> bool:
    """Whether two samples differ by more than noise: a Mann-Whitney test at about the 1% level."""
    pairs = len(these) * len(those)
    wins = sum((a < b) + (a == b) / 2 for a in these for b in those)
    return abs(wins - pairs / 2) - 0.5 > 2.5 * math.sqrt(pairs * (len(these) + len(those) + 1) / 12)


def in_turn(allocators: list[Allocator], rounds: int, label: str) -> Iterator[Allocator]:
    """Each allocator once a round, with another going first each time. Shows progress."""
    live = sys.stderr.isatty()
    if not live:
        print(f"{label}: {rounds} x {len(allocators)} runs", file=sys.stderr, flush=True)
    try:
        for number in range(rounds):
            first = number % len(allocators)
            for allocator in allocators[first:] + allocators[:first]:
                if live:
                    line = f"{label}: round {number + 1} of {rounds}, {allocator.name}"
                    print(f"\r\033[K{line}", end="", file=sys.stderr, flush=True)
                yield allocator
    finally:
        if live:
            print("\r\033[K", end="", file=sys.stderr, flush=True)


def positive(text: str) -> int:
    """An argparse type for counts."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def figure(value: float) -> str:
    """Three significant digits or more, and never an exponent."""
    decimals = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{max(0, decimals)}f}"


def aligned(rows: list[list[str]]) -> list[list[str]]:
    """Pad a table's cells to their columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
