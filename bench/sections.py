"""The sections of the suite: which commands each runs, and how their figures are read."""

import json
import subprocess
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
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
    only: Collection[str]  # empty: every job

    def wanted(self, name: str) -> bool:
        return not self.only or name in self.only


@dataclass(frozen=True)
class Job:
    name: str
    command: Command
    trial: Command  # a brief run of the same program, to see which malloc it gets
    read: Callable[[str, Run, Path], Rows]  # from the job's name, the run and its output
    same_output: bool = False
    only_tmmalloc: bool = False


def read_json(name: str, _run: Run, output: Path) -> Rows:
    return {name: json.loads(output.read_text())}


def read_stopwatch(name: str, run: Run, _output: Path) -> Rows:
    return {name: {"seconds": run.seconds, "peak_mib": run.peak_mib}}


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
    quick_scale: float = 0.4


SECTIONS = {
    "micro": Section(micro, 3, scales=True),
    "speed": Section(workloads("speed"), 3, quick_jobs=("trees", "small", "pipeline", "regrow")),
    "programs": Section(programs, 5, scales=True),
    "latency": Section(workloads("latency"), 1, quick_jobs=("teardown",)),
    "footprint": Section(workloads("footprint"), 1, quick_jobs=("tiny", "cache", "drift")),
    "threads": Section(workloads("threads"), 3, quick_jobs=("private-2", "private-64")),
    "counted": Section(counted, 1, scales=True, quick_scale=0.03),
    "pauses": Section(pauses, 1, scales=True, quick_scale=0.1),
    "startup": Section(startup, 300, quick_rounds=100),
}
