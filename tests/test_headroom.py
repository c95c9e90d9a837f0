"""With a headroom, the program's threads stay out of the kernel, and the process follows its need.

The workers take turns with the background thread, so the machine's load changes no verdict. With
TM_TORTURE=1 they also run against the clock, which takes an otherwise idle machine.
"""

import os
import re
import signal
from pathlib import Path

import pytest

UNAVAILABLE_STATUS = 77
TORTURE = os.environ.get("TM_TORTURE") == "1"


def pages_moved():
    """The kernel makes a page fault while it moves it, whoever owns it."""
    return re.findall(r"^(?:pgmigrate_\w+|numa_hint_faults|thp_collapse_alloc|pswpin) \d+",
                      Path("/proc/vmstat").read_text(), re.M)


@pytest.fixture
def launch(compile_program, run):
    def launch(arguments, **options):
        env = {f"TMMALLOC_{name.upper()}": value for name, value in options.items()}
        result = run(compile_program("headroom.c", "-Wl,-z,now"), *arguments.split(), env=env,
                     check=False, timeout=600 if TORTURE else 120)
        if result.returncode == UNAVAILABLE_STATUS:
            pytest.skip("seccomp filters or mlockall are not available")
        return result

    return launch


@pytest.fixture
def figures(launch):
    """figures(arguments, **options) gives what headroom.c has measured, with sizes in MiB."""
    def figures(arguments, **options):
        for _ in range(3):
            before = pages_moved()
            result = launch(arguments, **options)
            assert (result.returncode, result.stderr) == (0, "")
            found = {name: int(n) for name, n in re.findall(r"(\w+)=(\d+)", result.stdout)}
            if not found["faults"] or pages_moved() == before:
                return found
        pytest.skip("the kernel keeps moving pages")

    return figures


def assert_held(found, mib, reserve=0):
    assert (found["faults"], found["misses"]) == (0, 0)
    assert found["excess"] <= 2 * mib + reserve, "resident beyond 1.15 x live, on the way up"
    assert found["left"] <= 2 * mib + reserve, "resident two seconds after the last free"


def test_without_a_headroom_both_proofs_fail(launch):
    assert launch("rate=5000", background=1).returncode == -signal.SIGSYS
    result = launch("rate=5000 filter=0 rounds=0 burst=32")
    assert int(re.search(r"burst_faults=(\d+)", result.stdout)[1]) > 10


@pytest.mark.parametrize("mib, arguments", [
    (64, "mixed peak=640"),  # beyond the first area
    (64, "small peak=96"),
    (64, "calls"),
    (64, "realloc step=2"),
    (64, "layers"),
    (32, "holes peak=192 bits=20 step=4 rounds=1"),
    (64, f"size={32 << 20} threads=1 step=1 peak=640 rounds=1"),
    (64, "size=2200000 peak=512 rounds=1"),
    (64, "threads=100"),
    (64, "fresh=1"),
    (64, "locked=1"),
    (12, "bits=18 step=1 peak=112 threads=2"),
    (256, "bits=25 step=32 peak=512 threads=2 rounds=1"),
])
def test_it_holds(figures, mib, arguments):
    assert_held(figures(arguments, headroom=f"{mib}M"), mib)


@pytest.mark.parametrize("options", [{"limit": "256M"}, {"huge_pages": 0}, {"background": 1}],
                         ids=lambda options: next(iter(options)))
def test_it_holds_with_other_options(figures, options):
    assert_held(figures("mixed", headroom="64M", **options), 64)


def test_it_absorbs_the_overflow_of_a_reserve(figures):
    found = figures("layers rounds=1", headroom="64M", reserve="32M")
    assert_held(found, 64, reserve=32)
    assert found["overflows"]


def test_it_holds_again_after_it_was_outrun_and_the_advised_size_is_enough(figures):
    arguments = "burst=48 bits=18 step=2 peak=64 rounds=1"
    outrun = figures(f"{arguments} filter=0", headroom="16M")
    assert outrun["burst_faults"] and outrun["burst_misses"]
    assert (outrun["faults"], outrun["misses"]) == (0, outrun["burst_misses"])
    assert 48 < outrun["needed"] <= 128
    advised = figures(arguments, headroom=f"{outrun['needed']}M")
    assert (advised["burst_faults"], advised["misses"]) == (0, 0)


@pytest.mark.skipif(not TORTURE, reason="takes a minute each, and an idle machine")
@pytest.mark.parametrize("pattern", ["mixed", "small"])
def test_a_gibibyte_three_times_against_the_clock(figures, pattern):
    assert_held(figures(f"{pattern} peak=1024 rounds=3 rate=100", headroom="64M"), 64)


def test_the_user_chooses_the_threads_processors(run):
    chosen = max(os.sched_getaffinity(0))
    script = "grep -h -e ^Name -e ^Cpus_allowed_list /proc/$$/task/*/status; :"
    env = {"TMMALLOC_HEADROOM": "1M", "TMMALLOC_BACKGROUND_CPUS": chosen}
    result = run("sh", "-c", script, preload=True, env=env)
    assert f"tmmalloc\nCpus_allowed_list:\t{chosen}\n" in result.stdout


@pytest.mark.parametrize("name, value, cause", [
    ("HEADROOM", "lots", "lots"), ("HEADROOM", "64", "the least is 1M"),
    ("BACKGROUND_CPUS", "3-1", "is not a list")])
def test_a_bad_value_gets_one_line_and_the_program_runs(run, name, value, cause):
    result = run("echo", "ran", preload=True,
                 env={"TMMALLOC_HEADROOM": "1M", f"TMMALLOC_{name}": value})
    assert result.stdout == "ran\n"
    assert cause in result.stderr and result.stderr.count("\n") == 1


def test_the_demonstration_runs_and_is_drawn(compile_program, run, source_dir, tmp_path):
    examples = source_dir / "contrib/examples"
    program = compile_program(examples / "frame_loop.c", "-Werror", link=())
    frames = run(program, 40, preload=True, env={"TMMALLOC_HEADROOM": "16M"}).stdout
    assert max(int(line.split()[1]) for line in frames.splitlines()[1:]) >= 40
    pytest.importorskip("matplotlib")
    (tmp_path / "run.txt").write_text(frames)
    run(examples / "plot_frames.py", tmp_path / "frames.png", tmp_path / "run.txt")
    assert (tmp_path / "frames.png").read_bytes().startswith(b"\x89PNG")
