"""`tmmalloc compare`: what it reports and what it refuses. Nothing here depends on a time."""

import re
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "contrib/command"))
from tmmalloc_tools import allocators, measure  # noqa: E402
from tmmalloc_tools.compare import verdict  # noqa: E402

ON_TMMALLOC = 'case "$LD_PRELOAD" in *tmmalloc*) {};; esac'


@pytest.fixture
def compare(run, command):
    def compare(*arguments, input=""):
        flags = ["--rounds=2", "--no-peers"]
        return run(command, "compare", *flags, *arguments, input=input, check=False)

    return compare


@pytest.fixture
def program(compile_program, tmp_path):
    def program(text, *flags, suffix=".c"):
        source = tmp_path / f"program{suffix}"
        source.write_text(text)
        return compile_program(source, *flags, link=[])

    return program


def peak_mib(result, name):
    return float(re.search(rf"^{name} .* ([\d.]+) MiB", result.stdout, re.MULTILINE)[1])


def test_peak_memory_is_the_programs_and_not_pythons(compare):
    assert peak_mib(compare("true"), "glibc") < 5
    large = compare(sys.executable, "-c", "b'x' * (100 << 20)")
    assert large.returncode == 0, large.stderr
    assert 100 < peak_mib(large, "glibc") < 130 and 100 < peak_mib(large, "tmmalloc") < 130


def test_every_run_gets_the_input_and_the_arguments_as_they_are(compare, tmp_path):
    log = tmp_path / "log"
    script = '{ cat; echo "$1"; } >> "$0"'
    result = compare("--", "sh", "-c", script, log, "--latency $(x) 'a b'", input="line\n")
    assert result.returncode == 0, result.stderr
    assert log.read_text() == "line\n--latency $(x) 'a b'\n" * 6  # a warm-up and two rounds each


def test_a_further_allocator_gets_its_settings_and_its_turn(compare, library, tmp_path):
    log = tmp_path / "log"
    script = 'echo "${MARK:--}" >> "$0"'
    result = compare(f"--with=mine={library},MARK=a,b,OTHER=c", "sh", "-c", script, log)
    assert result.returncode == 0 and "\nmine " in result.stdout
    assert log.read_text().split() == ["-", "-", "a,b"] * 2 + ["-", "a,b", "-"]


@pytest.mark.parametrize(
    "arguments, status, message",
    [
        ([], 2, "name a program to run"),
        (["--rounds=0", "true"], 2, "whole number from 1 up"),
        (["no-such-program"], 127, "no-such-program: no such program"),
        (["/etc/passwd"], 126, "not an executable file"),
        (["--with=x", "true"], 1, "NAME=LIBRARY"),
        (["--with=x=/no/such.so", "true"], 1, "no such library: /no/such.so"),
        (["--with=x=/etc/passwd", "true"], 1, "did not get its malloc from /etc/passwd"),
        (["sh", "-c", "echo why >&2; exit 3"], 1, "exited with status 3:\nwhy"),
        (["--any-status", "sh", "-c", "exit 3"], 0, "tmmalloc "),
        (["sh", "-c", ON_TMMALLOC.format("kill $$")], 1, "tmmalloc, sh was killed by signal 15"),
        (["sh", "-c", ON_TMMALLOC.format("echo x")], 1, "under tmmalloc, the output differs"),
        (["sh", "-c", "echo $$"], 0, "so it was not compared"),
    ],
)
def test_trouble_is_named(compare, arguments, status, message):
    result = compare(*arguments)
    assert message in result.stdout + result.stderr
    assert result.returncode == status


def test_headroom_has_a_row_with_its_processor_time(compare, tmp_path):
    result = compare("--headroom=8M", "sh", "-c", 'echo $TMMALLOC_HEADROOM >> "$0"',
                     tmp_path / "log")
    assert (tmp_path / "log").read_text().split() == ["8M"] * 3
    assert "processor   peak memory" in result.stdout and "also said" not in result.stdout
    assert re.search(r"^headroom .*% +[\d.]+ [num]?s +[\d.]+ MiB$", result.stdout, re.M)


def test_a_complaint_about_a_setting_is_shown(compare, library):
    [jemalloc, *_] = allocators.installed_peers(str(library))
    result = compare(f"--with=tuned={jemalloc.library},MALLOC_CONF=narena:1", "sh", "-c",
                     "echo usual $$ >&2; ls /")
    assert result.stdout.endswith("Under tuned, standard error also said:\n"
                                  "    <jemalloc>: Invalid conf pair: narena:1\n")


def test_a_program_that_cannot_be_repeated_is_refused(compare, tmp_path):
    result = compare("mkdir", tmp_path / "once")
    assert result.returncode == 1 and "cannot be repeated" in result.stderr


def test_a_static_program_is_refused(compare, program):
    result = compare(program("int main(void) { return 0; }", "-static"))
    assert result.returncode == 1 and "it is static" in result.stderr and not result.stdout


def test_a_built_in_malloc_is_noticed_even_behind_a_wrapper(compare, program):
    own = program("void *malloc(unsigned long n) { return (void *)(n - n); } int main(void) {}")
    direct = compare(own)
    assert direct.returncode == 1 and "has a malloc of its own" in direct.stderr
    assert f"In every row, {own} runs on the malloc of {own}" in compare("env", own).stdout


def test_latency_adds_two_columns(compare):
    result = compare("--latency", "ls", "/")
    assert result.returncode == 0 and "99.99%   slowest call" in result.stdout
    assert len(re.findall(r"MiB +[\d.]+ [num]?s +[\d.]+ [num]?s$", result.stdout, re.M)) == 2


def test_each_call_is_timed_once_under_every_allocator(program, library, tmp_path):
    churn = program(
        """#include <cstdlib>
        int main(int, char **argv) {
            for (int n = atoi(argv[1]); n > 0; n--) {
                int *volatile one = new int, *volatile many = new int[9];
                delete one, delete[] many;
                free(aligned_alloc(64, 64)), free(realloc(calloc(5, 1), 9000)), free(malloc(5));
            }
        }""",
        suffix=".cc",
    )
    meter = measure.Meter(str(library), tmp_path)

    def calls(allocator, count):
        _, histogram = meter.time_calls(measure.Command([str(churn), str(count)]), allocator)
        return sum(calls for _, calls in histogram)

    chosen = allocators.choose(str(library), [], with_peers=True)
    assert [a.name for a in chosen] == ["glibc", "jemalloc", "mimalloc", "tcmalloc", "tmmalloc"]
    for allocator in chosen:
        assert calls(allocator, 1001) - calls(allocator, 1) == 11000, allocator.name


def test_buckets_are_exact_for_short_times_and_then_a_thirty_second_wide():
    tops = [measure.bucket_top(bucket) for bucket in (0, 31, 32, 63, 64, 95, 96)]
    assert tops == [0, 31, 32, 63, 65, 127, 131]


def test_a_quantile_is_the_time_of_the_call_at_that_rank():
    histogram = [(20, 9998), (500, 1), (9000, 1)]
    assert [measure.quantile(histogram, f) for f in (0.5, 0.9999, 1)] == [20, 500, 9000]


def test_the_verdict_needs_five_rounds_and_a_difference_beyond_noise():
    baseline = [8, 9, 10, 11, 12]
    assert verdict([3, 4, 5, 6, 7], baseline) == "-50.0%, faster"
    assert verdict([13, 14, 15, 16, 17], baseline) == "+50.0%, slower"
    assert verdict([9, 10, 11, 12, 13], baseline) == "+10.0%, within noise"
    assert verdict([20], [10]) == "+100.0%"


def test_only_samples_that_are_apart_differ():
    assert measure.differ([1, 2, 3, 4, 5], [6, 7, 8, 9, 10])
    assert measure.differ([6, 7, 8, 9, 10], [1, 2, 3, 4, 5])
    assert not measure.differ([1, 2, 3, 4, 7], [6, 7, 8, 9, 10])
    assert not measure.differ([1, 2], [8, 9])
    assert not measure.differ([1] * 30, [1] * 30)
