"""The sections of the suite: which commands each runs, and how their figures are read."""

import json
import subprocess
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import Any

import real_programs
from tmmalloc_tools.measure import Command, Run

# The figures of one run, by row of the table. Most jobs fill one row.
Rows = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Setup:
    """What the jobs are made from."""

    built: Path  # the folder of the compiled workloads
    scratch: Path
    scale: float
    only: Collection[str]  # names, with the shell's wildcards; empty: every job

    def wanted(self, name: str) -> bool:
        return not self.only or any(fnmatchcase(name, pattern) for pattern in self.only)


@dataclass(frozen=True)
class Job:
    name: str
    command: Command
    trial: Command  # a brief run of the same program, to see which malloc it gets
    read: Callable[[str, Run, Path], Rows]  # from the job's name, the run and its output
    same_output: bool = False
    only_tmmalloc: bool = False


def read_json(name: str, run: Run, output: Path) -> Rows:
    return {name: {"cpu_seconds": run.cpu_seconds} | json.loads(output.read_text())}


def read_stopwatch(name: str, run: Run, _output: Path) -> Rows:
    times = {"seconds": run.seconds, "cpu_seconds": run.cpu_seconds}
    return {name: times | {"peak_mib": run.peak_mib}}


def short_name(benchmark: str) -> str:
    return benchmark.replace("/real_time", "").removesuffix("/threads:1")


def read_google_benchmark(_name: str, _run: Run, output: Path) -> Rows:
    entries = json.loads(output.read_text())["benchmarks"]
    return {short_name(entry["name"]): {"ns": entry["real_time"]} for entry in entries}


def listed(command: Command) -> list[str]:
    return subprocess.check_output(command.argv, text=True).split()


def micro(setup: Setup) -> Iterator[Job]:
    """One job, and so one fresh process, for each family of microbenchmarks."""
    program = str(setup.built / "micro/micro")
    listing = Command([program, "--benchmark_list_tests"])
    flags = ["--benchmark_format=json", f"--benchmark_min_time={0.1 * setup.scale:f}"]
    for family in filter(setup.wanted, dict.fromkeys(n.split("/")[0] for n in listed(listing))):
        command = Command([program, f"--benchmark_filter=^{family}/", *flags])
        own = family.startswith("tm_")
        yield Job(family, command, listing, read_google_benchmark, only_tmmalloc=own)


def workloads(program: str) -> Callable[[Setup], Iterator[Job]]:
    """The jobs of a program in workloads/, which lists them when run without an argument."""

    def jobs(setup: Setup) -> Iterator[Job]:
        listing = Command([str(setup.built / "workloads" / program)])
        for name in filter(setup.wanted, listed(listing)):
            yield Job(name, Command([*listing.argv, name]), listing, read_json)

    return jobs


def programs(setup: Setup) -> Iterator[Job]:
    full = real_programs.commands(setup.scratch, setup.scale)
    brief = real_programs.commands(setup.scratch, 0)
    for name in filter(setup.wanted, full):
        yield Job(name, full[name](), brief[name](), read_stopwatch, same_output=True)


def service(setup: Setup) -> Iterator[Job]:
    if setup.wanted("service"):
        argv = [sys.executable, f"{real_programs.INPUTS}/service.py", str(setup.scale)]
        yield Job("service", Command(argv), Command([sys.executable, "-c", ""]), read_json)


def counted(setup: Setup) -> Iterator[Job]:
    """Counting by hand and by std::shared_ptr run under each allocator."""
    for name, way in product(("binary-trees", "linked-lists"), ("by_hand", "shared_ptr", "tm_rc")):
        if setup.wanted(f"{name}/{way}"):
            program = str(setup.built / "rc" / way)
            command, trial = Command([program, name, str(setup.scale)]), Command([program])
            yield Job(f"{name}/{way}", command, trial, read_json, only_tmmalloc=way == "tm_rc")


def pauses(setup: Setup) -> Iterator[Job]:
    program = str(setup.built / "rc/drop")
    for name in filter(setup.wanted, ("eager", "budgeted")):
        command = Command([program, name, str(setup.scale)])
        yield Job(name, command, Command([program]), read_json, only_tmmalloc=True)


def startup(setup: Setup) -> Iterator[Job]:
    if setup.wanted("true"):
        yield Job("true", Command(["/bin/true"]), Command(["/bin/true"]), read_stopwatch)


@dataclass(frozen=True)
class Section:
    jobs: Callable[[Setup], Iterator[Job]]
    rounds: int
    quick_rounds: int = 1
    quick_jobs: tuple[str, ...] = ()  # empty: all of them
    scales: bool = False  # whether --scale changes its work
    scale: float = 1.0
    quick_scale: float = 0.4
    variants: tuple[str, ...] = ()  # further columns, from VARIANTS
    at_once: int = 1  # runs side by side, where only memory is measured


# tmmalloc with other options.
VARIANTS = {
    "headroom": {"TMMALLOC_HEADROOM": "64M"},
    "reserve": {"TMMALLOC_RESERVE": "1G"},
    "background": {"TMMALLOC_BACKGROUND": "on"},
}


SECTIONS = {
    "speed": Section(
        workloads("speed"), 3, quick_jobs=("trees", "small", "regrow"), variants=("headroom",)
    ),
    "programs": Section(programs, 3, scales=True, quick_scale=0.2, variants=("headroom",)),
    "grid": Section(workloads("grid"), 2, quick_jobs=("*-200", "*-24K")),
    "sweep": Section(workloads("sweep"), 2, quick_jobs=("scratch", "churn")),
    "locality": Section(workloads("locality"), 1, quick_jobs=("survivors",)),
    "threads": Section(workloads("threads"), 1, quick_jobs=("private-2", "private-64")),
    "startup": Section(startup, 200, quick_rounds=50),
    "latency": Section(
        workloads("latency"), 1, quick_jobs=("teardown",), variants=("headroom", "reserve")
    ),
    "footprint": Section(workloads("footprint"), 1, quick_jobs=("tiny", "drift"), at_once=3),
    "holding": Section(workloads("holding"), 1, quick_jobs=("*-16K",), at_once=3),
    "service": Section(service, 1, scales=True, variants=("background",), at_once=2),
    "counted": Section(counted, 1, scales=True, scale=0.1, quick_scale=0.02),
    "pauses": Section(pauses, 1, scales=True, quick_scale=0.1),
    "micro": Section(micro, 1, scales=True, scale=0.3, quick_scale=0.1),
}
