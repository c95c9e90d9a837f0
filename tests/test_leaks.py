"""Leak reports: exact verdicts on known programs, and Valgrind's on those and on real ones."""

import os
import re
import shutil

import pytest

LEAKS = {"TMMALLOC_LEAKS": 1}
EVERY_SIZE = [1, 24, 200, 1000, 5000, 60 << 10, 1 << 20, 40 << 20]
VERDICTS = {  # bytes and blocks
    "two_sites": (5030, 4),
    "in_a_local_variable": (7 * 64, 64),
    "of_every_size": (sum(EVERY_SIZE), len(EVERY_SIZE)),
    "of_every_function": (15 + 100 + 1000 + 5 + 30, 5),
    "a_long_chain": (16 * 20000, 20000),
    "a_cycle": (48, 2),
    "behind_a_freed_block": (11 * 6, 6),
    "in_a_thread_that_ended": (13, 1),
    "kept_by_globals": (0, 0),
    "kept_by_a_mapping": (0, 0),
    "kept_by_the_end_of_a_huge_block": (0, 0),
    "kept_by_the_caller_of_exit": (0, 0),
    "kept_by_waiting_threads": (0, 0),
    "kept_by_running_threads": (0, 0),
    "freed_at_exit": (0, 0),
    "beside_a_protected_page": (0, 0),
    "beside_an_installed_guard": (0, 0),
    "on_stacks_that_share_a_mapping": (2 * 17, 2),
}
TORTURE = "TM_TORTURE" in os.environ
REAL_PROGRAMS = [
    ["sort", "/etc/passwd"],
    ["perl", "-e", "my %h = map { $_ => [$_] } 1..100"],
    ["sqlite3", ":memory:", "create table t(a); insert into t values (1); select * from t"],
] + TORTURE * [
    ["ls", "-l", "/usr"], ["tr", "--version"], ["du", "-s", "/usr/include"], ["date"],
    ["grep", "-c", "ro*t", "/etc/passwd"], ["sed", "s/a/b/", "/etc/passwd"],
    ["awk", "{ n[$1]++ }", "/etc/passwd"], ["tar", "-cf", "/dev/null", "/etc/passwd"],
    ["find", "/usr/include", "-name", "stdio.h"], ["diff", "/etc/passwd", "/etc/group"],
    ["bash", "-c", "a=(1 2); echo ${a[@]}"], ["git", "--version"], ["make", "--version"],
    ["jq", "-n", "[range(100)] | add"], ["lua5.4", "-e", "print(#{1, 2})"],
    ["/usr/bin/python3", "-c", "import json"], ["readelf", "-a", "/bin/true"],
    ["as", "/dev/null", "-o", "/dev/null"], ["xz", "-T2", "-c", "/etc/passwd"],
]
needs_valgrind = pytest.mark.skipif(not shutil.which("valgrind"), reason="needs valgrind")


@pytest.fixture(scope="module")
def program(compile_program):
    return compile_program("inspect/leaks.c", "-O0", "-rdynamic", link=[])


@pytest.fixture(scope="module")
def api_program(compile_program):
    return compile_program("inspect/api.c", "-rdynamic")


def verdicts(report):
    found = re.findall(r"\[\d+\]: (?:no leaks|leaked (\d+) bytes? in (\d+) blocks?)$", report, re.M)
    assert found, report
    return [(int(size or 0), int(blocks or 0)) for size, blocks in found]


def valgrind_verdict(run, *argv):
    report = run("valgrind", "--undef-value-errors=no", *argv, check=False).stderr
    assert "HEAP SUMMARY" in report
    lost = re.findall(r"(?:definitely|indirectly) lost: (\d+) bytes in (\d+)",
                      report.replace(",", ""))
    return sum(int(size) for size, _ in lost), sum(int(blocks) for _, blocks in lost)


@pytest.mark.parametrize("case", VERDICTS)
def test_verdict(case, program, run):
    assert verdicts(run(program, case, preload=True, env=LEAKS).stderr) == [VERDICTS[case]]


@pytest.mark.parametrize("option", ["CHECK=1", "RESERVE=128M", "BACKGROUND=1"])
def test_other_options_leave_the_verdict_alone(option, program, run):
    env = {**LEAKS, **dict([f"TMMALLOC_{option}".split("=")])}
    for case in "behind_a_freed_block", "kept_by_globals":
        assert verdicts(run(program, case, preload=True, env=env).stderr) == [VERDICTS[case]]


@needs_valgrind
@pytest.mark.parametrize("argv", REAL_PROGRAMS, ids=lambda argv: os.path.basename(argv[0]))
def test_valgrind_agrees_on_a_real_program(argv, run):
    if not shutil.which(argv[0]):
        pytest.skip(f"needs {argv[0]}")
    [ours] = verdicts(run(*argv, preload=True, env=LEAKS, check=False).stderr)
    theirs = valgrind_verdict(run, *argv)
    print(argv[0], ours, theirs)
    assert ours == theirs


def test_sites_come_largest_first_with_their_functions(program, command, run):
    report = run(command, "run", "--leaks", program, "two_sites").stderr
    assert re.sub(r"tmmalloc: +| \(.*\)|\[\d+\]", "", report).splitlines() == [
        "leaks: leaked 5030 bytes in 4 blocks",
        "5000 bytes in 1 block, allocated at", "filled", "lose_large", "case_two_sites", "main",
        "30 bytes in 3 blocks, allocated at", "filled", "lose_small", "case_two_sites", "main"]
    offset = re.search(r"lose_large \(.*\+(0x\w+)\)", report)[1]
    file, line = run("addr2line", "-e", program, offset).stdout.split()[0].split(":")
    with open(file) as source:
        assert "filled(5000, 1)" in source.readlines()[int(line) - 1]


def test_cxx_names_are_demangled(tmp_path, compile_program, run):
    source = tmp_path / "lost.cc"
    source.write_text("namespace n { int *make(int i) { return new int[i]; } }\n"
                      "int main() { return !n::make(5); }\n")
    report = run(compile_program(source, "-O0", link=[]), preload=True, env=LEAKS).stderr
    assert re.search(r"20 bytes in 1 block, allocated at\ntmmalloc: +n::make\(int\) ", report)


def test_leak_status_fails_only_a_leaking_run(program, command, run):
    result = run(command, "run", "--leak-status=23", program, "two_sites", check=False)
    assert (result.returncode, result.stdout) == (23, "buffered output\n")
    run(command, "run", "--leak-status=23", program, "kept_by_globals")


def test_the_report_reaches_the_first_stderr_and_no_other_file(program, run, tmp_path):
    report = run(program, "after_closing_stderr", preload=True, env=LEAKS, cwd=tmp_path).stderr
    assert verdicts(report) == [(10, 1)]
    assert (tmp_path / "data").read_text() == ""


def test_a_child_has_a_report_of_its_own(program, run):
    assert verdicts(run(program, "in_a_child", preload=True, env=LEAKS).stderr) == [(10, 1), (0, 0)]


@pytest.mark.parametrize("case, verdict", [("all_is_kept", (0, 0)),
                                           ("lost_in_a_separate_heap", (100, 1))])
def test_queues_epochs_and_heaps_are_followed(case, verdict, api_program, run):
    assert verdicts(run(api_program, case, env=LEAKS).stderr) == [verdict]


def test_cycles_are_part_of_the_report(api_program, run):
    result = run(api_program, "a_cycle_with_a_block", env={"TMMALLOC_LEAK_STATUS": 5}, check=False)
    assert result.returncode == 5
    assert verdicts(result.stderr) == [(100 + 2 * 16, 3)]
    assert "1 cycle like this one of 2 objects" in result.stderr


@pytest.mark.parametrize("rules, verdict", [
    ("leak:lose_a_holder", (10, 1)),
    ("\ufeff# known\r\n\r\n  leak:^lose_*l$ \r\n", (90, 2)),
    ("# known\rleak:^lose_*l$\r", (90, 2)),
    ("leak:^a_holder\nleak:lose_a$\nleak:small*lose\n", (100, 3)),
    ("leak:inspect/leaks.c$\n", (0, 0)),
    ("leak:/leaks$\n", (0, 0)),
])
def test_known_leaks_are_suppressed(rules, verdict, program, command, run, tmp_path):
    (tmp_path / "known").write_text(rules)
    result = run(command, "run", "--leak-status=9", "--suppressions=known", program,
                 "known_and_unknown", cwd=tmp_path, check=False)
    assert verdicts(result.stderr) == [verdict] and result.returncode == 9 * any(verdict)
    assert "ignoring" not in result.stderr
    assert (f"suppressed: {100 - verdict[0]} bytes" in result.stderr) == (verdict[0] < 100)


@pytest.mark.parametrize("data, message", [
    (b"leak:a\nrace:b\n", "known, line 2: ignoring what is not leak:PATTERN"),
    ("leak:a\n".encode("utf-16"), "known, line 1: ignoring what is not leak:PATTERN or .* UTF-8"),
    (None, "cannot read the suppressions in .*known: No such file"),
])
def test_bad_suppressions_are_named(data, message, command, run, tmp_path):
    if data:
        (tmp_path / "known").write_bytes(data)
    assert re.search(message, run(command, "run", "--leaks", "--suppressions=known", "true",
                                  cwd=tmp_path).stderr)


@pytest.mark.parametrize("lost", [0, 1])
def test_leak_sanitizer_follows_pointers_in_our_blocks(lost, tmp_path, compile_program, run):
    source = tmp_path / "roots.c"
    source.write_text("""#include <stdlib.h>
        #include <tmmalloc.h>
        void **small, **huge;
        __attribute__((noinline)) void fill(int lost) {
            *(small = tm_malloc(80)) = malloc(100);
            *(huge = tm_malloc(40 << 20)) = malloc(200);
            huge = tm_realloc(huge, 400 << 20);
            for (int i = 0; i < 9 * lost; i++) small[1] = malloc(1);
        }
        int main(void) { fill(LOST); }""")
    program = compile_program(source, "-fsanitize=address", f"-DLOST={lost}",
                              link=["tmmalloc_core"])
    found = re.findall(r"SUMMARY: .* (\d+) byte", run(program, check=False).stderr)
    assert [int(size) <= 8 for size in found] == [True] * lost
