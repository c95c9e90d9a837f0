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
from pathlib import Path
from typing import Any

import report
from sections import SECTIONS, Job, Setup
from tmmalloc_tools.allocators import PEERS, SPEC, Allocator, Failure, choose
from tmmalloc_tools.measure import Meter, in_turn, positive, strays


def names(text: str) -> list[str]:
    return text.split(",")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench BENCH_FLAGS=", description=__doc__)
    add = parser.add_argument
    add("specs", nargs="*", metavar=SPEC, help="a further allocator")
    add("--quick", action="store_true", help="fewer workloads and rounds: about two minutes")
    add("--sections", type=names, default=list(SECTIONS), help=f"some of {','.join(SECTIONS)}")
    add("--only", type=names, help="these workloads, separated by commas")
    add("--rounds", type=positive, help="runs of each workload under each allocator")
    add("--scale", type=float, help="of the real programs' inputs and the microbenchmarks' time")
    add("--no-peers", action="store_true", help="only glibc, tmmalloc and the allocators named")
    add("--results", type=Path, default=Path("bench-results"), help="default: %(default)s")
    add("--report-only", action="store_true", help="measure nothing: draw from the JSON there")
    add("--no-plots", action="store_true", help="do without matplotlib")
    add("--build", type=Path, default=Path(), help="the build folder; default: this one")
    args = parser.parse_intermixed_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; there are {', '.join(SECTIONS)}")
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


def run_job(meter: Meter, job: Job, allocators: list[Allocator], rounds: int) -> report.Workloads:
    """Every round's figures. A failed run or a differing output voids the whole job."""
    if job.only_tmmalloc:
        allocators = [allocator for allocator in allocators if allocator.name == "tmmalloc"]
    for allocator in allocators:
        prove_loaded(meter, job, allocator)
    rows: report.Workloads = {}
    expected = ""
    for allocator in in_turn(allocators, rounds, job.name):
        run = meter.run(job.command, allocator.environment())
        if run.status:
            raise Failure(run.complaint(f"under {allocator.name}, it"))
        expected = expected or run.digest
        if job.same_output and run.digest != expected:
            raise Failure(f"under {allocator.name}, the output differs from the first run's")
        for row, figures in job.read(job.name, run, meter.output).items():
            rows.setdefault(row, {}).setdefault(allocator.name, []).append(figures)
    return rows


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
    conditions: dict[str, Any] = {
        "machine": machine(),
        "allocators": {allocator.name: allocator.environment() for allocator in allocators},
    }
    args.results.mkdir(parents=True, exist_ok=True)
    failures, seen = [], set()
    for number, name in enumerate(args.sections, 1):
        print(f"[{number}/{len(args.sections)}] {name}", file=sys.stderr, flush=True)
        section = SECTIONS[name]
        only = args.only or (section.quick_jobs if args.quick else ())
        rounds = args.rounds or (section.quick_rounds if args.quick else section.rounds)
        scale = args.scale or (section.quick_scale if args.quick else 1.0)
        conditions["scale"] = scale if section.scales else 1
        for job in section.jobs(Setup(args.build.absolute() / "bench", scratch, scale, only)):
            seen.add(job.name)
            try:
                rows = run_job(meter, job, allocators, rounds)
                save(args.results / f"{name}.json", rows, conditions)
            except Failure as failure:
                failures.append(f"{job.name} was not measured: {failure}")
    return failures + [f"no workload named {n!r}" for n in args.only or [] if n not in seen]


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
