"""While a reserve lasts, no call on any thread enters the kernel or takes a page fault."""

import re
import resource
import signal

import pytest

NO_SECCOMP_STATUS = 77
NO_FAULTS = "0 page faults\n"


@pytest.fixture
def workers(compile_program, run):
    """workers(*arguments, **options) runs real_time.c with those TMMALLOC_* variables."""
    def workers(*arguments, static=False, **options):
        # Binding a function at its first call would count as a page fault.
        program = compile_program("real_time.c", "-Wl,-z,now", static=static)
        env = {f"TMMALLOC_{name.upper()}": value for name, value in options.items()}
        result = run(program, *arguments, env=env, check=False)
        if result.returncode == NO_SECCOMP_STATUS:
            pytest.skip("seccomp filters are not available")
        return result

    return workers


def test_without_a_reserve_both_proofs_fail(workers):
    assert workers("filter").returncode == -signal.SIGSYS
    assert int(workers().stdout.split()[0]) > 1000


@pytest.mark.parametrize("static", [False, True], ids=["shared", "static"])
def test_a_reserve_from_the_environment(workers, static):
    result = workers("filter", static=static, reserve="512M", purge_delay="0")
    assert (result.returncode, result.stdout, result.stderr) == (0, NO_FAULTS, "")


def test_a_reserve_from_a_call(workers):
    result = workers("filter", "call")
    assert (result.returncode, result.stdout, result.stderr) == (0, NO_FAULTS, "")


def test_failing_keeps_out_of_the_kernel_too(workers):
    result = workers("filter", "run-out", reserve="512M", reserve_grow="no")
    assert (result.returncode, result.stdout, result.stderr) == (0, NO_FAULTS, "")


def test_a_reserve_that_cannot_be_had_names_the_limit_and_the_program_runs(run):
    result = run("echo", "ran", preload=True, env={"TMMALLOC_RESERVE": "1G"},
                 preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (256 << 20, 256 << 20)))
    assert result.stdout == "ran\n"
    assert "cannot map a reserve of 1024 MiB" in result.stderr and "ulimit -v" in result.stderr


def test_the_documented_bounds_are_the_tested_ones(source_dir):
    tested = re.findall(r'{"(\w+)", (\d+), (\d+)}',
                        (source_dir / "tests/unit/test_bounds.c").read_text())
    documented = re.findall(r"\| `(\w+)` \| (\d+) \| (\d+) \|",
                            (source_dir / "docs/real-time.md").read_text())
    assert tested and documented == tested
