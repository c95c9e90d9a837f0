"""Compare allocators on the benchmark suite, and write JSON, a Markdown report and plots.

Each workload's figures are saved as it ends, and replace that workload's alone. So one results
folder can be filled a section at a time; the report always covers the whole folder."""

import argparse
import json
import math
import os
import platform
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import manual
import report
from sections import SECTIONS, VARIANTS, Job, Rows, Section, Setup
from tmmalloc_tools.allocators import PEERS, SPEC, Allocator, Failure, choose
from tmmalloc_tools.measure import Meter, in_turn, positive, strays


def names(text: str) -> list[str]:
    return text.split(",")


def sections(text: str) -> dict[str, int]:
    """From NAME[:ROUNDS],... to each name's rounds, or 0 where they are not given."""
    chosen = {}
    for name, colon, rounds in (part.partition(":") for part in names(text)):
        if name not in SECTIONS:
            known = ", ".join(SECTIONS)
            raise argparse.ArgumentTypeError(f"no section {name!r}; there are {known}")
        chosen[name] = positive(rounds) if colon else 0
    return chosen


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench BENCH_FLAGS=", description=__doc__)
    add = parser.add_argument
    add("specs", nargs="*", metavar=SPEC, help="a further allocator")
    add("--quick", action="store_true", help="fewer workloads and rounds: about three minutes")
    add("--sections", type=sections, default=dict.fromkeys(SECTIONS, 0),
        metavar="NAME[:ROUNDS],...", help=f"some of {', '.join(SECTIONS)}")
    add("--only", type=names, help="these workloads, separated by commas; * is a wildcard")
    add("--rounds", type=positive, help="runs of each workload under each allocator")
    add("--scale", type=float, help="of the real programs' inputs and the microbenchmarks' time")
    add("--no-peers", action="store_true", help="only glibc, tmmalloc and the allocators named")
    add("--results", type=Path, default=Path("bench-results"), help="default: %(default)s")
    add("--report-only", action="store_true", help="measure nothing: draw from the JSON there")
    add("--manual", type=Path, metavar="SOURCES", help="put the figures into the manual there")
    add("--no-plots", action="store_true", help="do without matplotlib")
    add("--build", type=Path, default=Path(), help="the build folder; default: this one")
    args = parser.parse_intermixed_args()
    if args.scale is not None and not 0 < args.scale < math.inf:
        parser.error(f"--scale must be a number above 0, not {args.scale}")
    return args


def machine() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"Linux {platform.release().split('-')[0]}, {' '.join(platform.libc_ver())}"
    )


def prove_loaded(meter: Meter, job: Job, allocator: Allocator) -> None:
    run, providers = meter.trace(job.trial, allocator)
    if run.status:
        raise Failure(run.complaint(f"under {allocator.name}, it"))
    if not providers or strays(providers, allocator) == providers:
        raise Failure(f"it did not get its malloc from {allocator.name}\n{run.last_words}".strip())
    for program, provider in strays(providers, allocator).items():
        raise Failure(f"under {allocator.name}, {program} got its malloc from {provider}")


def run_once(library: str, job: Job, allocator: Allocator) -> tuple[str, Rows]:
    """The digest of a run's output, and its figures."""
    with tempfile.TemporaryDirectory(prefix="tmmalloc-") as scratch:
        meter = Meter(library, Path(scratch))
        run = meter.run(job.command, allocator.environment())
        if run.status:
            raise Failure(run.complaint(f"under {allocator.name}, it"))
        return run.digest, job.read(job.name, run, meter.output)


def run_job(
    library: str, job: Job, allocators: list[Allocator], rounds: int, at_once: int
) -> report.Workloads:
    """Every round's figures. A failed run or a differing output voids the whole job."""

    def run(allocator: Allocator) -> tuple[str, str, Rows]:
        return allocator.name, *run_once(library, job, allocator)

    rows: report.Workloads = {}
    expected = ""
    with ThreadPoolExecutor(at_once) as pool:
        turns = in_turn(allocators, rounds, job.name)
        for name, digest, figures in pool.map(run, turns) if at_once > 1 else map(run, turns):
            expected = expected or digest
            if job.same_output and digest != expected:
                raise Failure(f"under {name}, the output differs from the first run's")
            for row in figures:
                rows.setdefault(row, {}).setdefault(name, []).append(figures[row])
    return rows


def columns_of(section: Section, allocators: list[Allocator], variants: bool) -> list[Allocator]:
    """The peers, and then tmmalloc in each of its settings."""
    library = next(allocator.library for allocator in allocators if allocator.name == "tmmalloc")
    more = [Allocator(name, library, VARIANTS[name]) for name in section.variants if variants]
    taken = {allocator.name for allocator in allocators}
    everyone = allocators + [allocator for allocator in more if allocator.name not in taken]
    return sorted(everyone, key=lambda allocator: allocator.library == library)


def save(path: Path, rows: report.Workloads, conditions: dict[str, Any]) -> None:
    saved = report.read_section(path) if path.exists() else {}
    saved |= {row: {"conditions": conditions, "runs": runs} for row, runs in rows.items()}
    path.with_suffix(".new").write_text(json.dumps(saved) + "\n")
    path.with_suffix(".new").replace(path)


def measure(args: argparse.Namespace, scratch: Path) -> list[str]:
    """Run what was asked for, and give a message for each job that failed."""
    library = str(args.build / ".libs/libtmmalloc.so")
    allocators, meter = choose(library, args.specs, not args.no_peers), Meter(library, scratch)
    for peer in () if args.no_peers else PEERS.keys() - {a.name for a in allocators}:
        print(f"bench: {peer} is not installed, and is left out", file=sys.stderr)
    args.results.mkdir(parents=True, exist_ok=True)
    failures, seen, proven = [], set(), set()
    for number, (name, rounds) in enumerate(args.sections.items(), 1):
        print(f"[{number}/{len(args.sections)}] {name}", file=sys.stderr, flush=True)
        section, started = SECTIONS[name], time.monotonic()
        columns = columns_of(section, allocators, not args.no_peers)
        only = args.only or (section.quick_jobs if args.quick else ())
        rounds = rounds or args.rounds or (section.quick_rounds if args.quick else section.rounds)
        scale = args.scale or (section.quick_scale if args.quick else section.scale)
        conditions = {
            "machine": machine(),
            "allocators": {allocator.name: allocator.environment() for allocator in columns},
            "scale": scale if section.scales else 1,
        }
        for job in section.jobs(Setup(args.build.absolute() / "bench", scratch, scale, only)):
            seen.add(job.name)
            runners = [a for a in columns if a.name == "tmmalloc" or not job.only_tmmalloc]
            try:
                for allocator in runners:
                    if (trial := (allocator.name, *job.trial.argv)) not in proven:
                        prove_loaded(meter, job, allocator)
                        proven.add(trial)
                rows = run_job(library, job, runners, rounds, section.at_once)
                save(args.results / f"{name}.json", rows, conditions)
            except Failure as failure:
                failures.append(f"{job.name} was not measured: {failure}")
        print(f"{name} took {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)
    unknown = [n for n in args.only or [] if not any(fnmatchcase(name, n) for name in seen)]
    return failures + [f"no workload named {name!r}" for name in unknown]


def publish(args: argparse.Namespace) -> None:
    results = report.load(args.results, list(SECTIONS))
    (args.results / "report.md").write_text(report.markdown(results))
    if asked := {name: results[name] for name in args.sections if name in results}:
        print(report.markdown(asked))
    if not args.no_plots:
        try:
            import plots
        except ModuleNotFoundError as error:
            raise Failure(f"{error}: install python3-matplotlib, or pass --no-plots") from None
        plots.draw(results, args.results)
    if args.manual:
        manual.update(args.manual, results, args.results)
    print(f"Results are in {args.results.absolute()}", file=sys.stderr)


def main() -> int:
    args = parse_arguments()
    failures = []
    try:
        if not args.report_only:
            with tempfile.TemporaryDirectory(prefix="tmmalloc-") as scratch:
                failures = measure(args, Path(scratch))
        publish(args)
    except (Failure, OSError) as error:
        failures.append(str(error))
    except KeyboardInterrupt:
        return 130
    for failure in failures:
        print(f"bench: {failure}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
