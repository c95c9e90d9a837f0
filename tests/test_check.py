"""The checking mode names overflows and writes after free, and leaves correct programs alone."""

import re
import signal

import pytest

SIZES = [1, 24, 1000, 70000]


@pytest.fixture(scope="module")
def check(compile_program, command, run):
    program = compile_program("inspect/faults.c", "-O0", "-w", "-rdynamic", link=[])

    def check(case, size, *options):
        return run(command, "run", "--check", *options, program, case, env={"SIZE": size},
                   check=False)

    return check


def headline(result):
    assert result.returncode == -signal.SIGABRT, result.stderr
    return result.stderr.splitlines()[0].split("]: ")[1]


def block(size, result):
    return f"the block of {size} byte{'s' * (size != 1)} at {result.stdout.strip()} was written"


@pytest.mark.parametrize("size", [0, *SIZES, 40 << 20])
@pytest.mark.parametrize("then", ["free", "realloc", "exit"])
def test_an_overflow_by_one_is_named(then, size, check):
    result = check(f"overflow_then_{then}", size)
    assert headline(result) == f"heap overflow: byte {size} of {block(size, result)}"
    assert re.search(r"allocated at\n.* filled .*\n.* obtain ", result.stderr)


def test_an_overflow_that_destroys_the_record_is_still_named(check):
    result = check("overflow_past_the_canary", 8)
    assert re.fullmatch(rf"heap overflow: .* at most \d+ bytes at {result.stdout.strip()} .*",
                        headline(result))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("case", ["free_then_churn", "free_then_exit", "realloc"])
def test_a_write_after_free_is_named(case, size, check):
    result = check(f"write_after_{case}", size, "--quarantine=1M")
    assert headline(result) == f"write after free: byte {size - 1} of {block(size, result)}"
    assert re.search(r"freed at\n.* (discard|case_write_after_realloc) ", result.stderr)


@pytest.mark.parametrize("size", [24, 70000])
def test_a_late_double_free_shows_all_three_stacks(size, check):
    result = check("double_free", size)
    assert headline(result) == f"double free of {result.stdout.strip()}, a block of {size} bytes"
    found = re.findall(r"(?s)  (allocated|freed|freed again) at\n.*?case_double_free \S+:(\d+)",
                       result.stderr)
    first = int(found[0][1])
    assert found == [("allocated", f"{first}"), ("freed", f"{first}"),
                     ("freed again", f"{first + 2}")]


def test_a_fault_found_on_a_signal_leaves_the_ending_alone(check):
    result = check("overflow_then_signal", 24)
    assert result.returncode == -signal.SIGTERM and "heap overflow: byte 24" in result.stderr


@pytest.mark.parametrize("case, options", [("read_after_free", []),
                                           ("children_of_a_busy_parent", ["--quarantine=1K"]),
                                           ("under_a_limit", ["--limit=8M"]),
                                           ("correct_threads_at_exit", ["--quarantine=1M"])])
def test_no_fault_is_found(case, options, check):
    result = check(case, 24, *options)
    assert (result.returncode, result.stderr) == (0, "")


def test_python_runs_as_before(command, run):
    result = run(command, "run", "--check", "/usr/bin/python3", "-c",
                 "import json; print(len(json.dumps(list(range(10000)))))")
    assert (result.stdout, result.stderr) == ("58890\n", "")
