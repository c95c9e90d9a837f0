"""AddressSanitizer and Valgrind catch misuse of each kind of memory, and nothing else."""

import functools
import os
import re
import shutil

import pytest

KINDS = ["small", "mid", "huge", "resized", "separate", "pool", "object_pool", "region", "counted"]
TOOLS = {  # what --enable-TOOL defines, the program's flags, and what runs it
    "asan": ("-DTM_ASAN", ["-fsanitize=address"], []),
    "valgrind": ("-DTM_VALGRIND", [], ["valgrind", "-q", "--error-exitcode=9"]),
}
FIRST_FRAME = re.compile(r"(?:#0|at) 0x\w+.* misuse .*annotated\.c:(\d+)")
# The checking mode under Valgrind takes long.
IN_BOTH_MODES = [("asan", 0), ("asan", 1), ("valgrind", 0)] + (
    [("valgrind", 1)] if "TM_TORTURE" in os.environ else [])


@pytest.fixture(scope="module")
def under(source_dir, tmp_path_factory, run, compile_program):
    """under(tool, *arguments) runs annotated.c. One compiler call builds the core for a tool."""
    @functools.cache
    def build(tool):
        define, flags, runner = TOOLS[tool]
        if runner and not shutil.which(runner[0]):
            pytest.skip(f"needs {runner[0]}")
        core = tmp_path_factory.mktemp(tool) / "core.o"
        run(*os.environ.get("CC", "gcc").split(), "-std=gnu11", "-D_GNU_SOURCE", "-pipe", define,
            '-DTM_VERSION="0"', f"-I{source_dir}/src", f"-I{source_dir}/include", "-r",
            "-nostdlib", "-o", core, *sorted(source_dir.glob("src/**/*.c")))
        return *runner, compile_program("inspect/annotated.c", "-O0", core, *flags, link=[])

    def under(tool, *arguments, check_mode=0):
        return run(*build(tool), *arguments, check=False,
                   env={"ASAN_OPTIONS": "detect_leaks=0", "TMMALLOC_CHECK": check_mode,
                        "TMMALLOC_QUARANTINE": "1M"})

    return under


@pytest.fixture
def caught(under, source_dir):
    """caught(tool, fault) gives the kinds whose only report is at the line of the fault."""
    def caught(tool, fault, **options):
        lines = (source_dir / "tests/inspect/annotated.c").read_text().splitlines()
        [line] = [str(number) for number, text in enumerate(lines, 1) if f"FAULT: {fault}" in text]
        _, *parts = re.split(r"(?m)^KIND (\w+)$", under(tool, fault, **options).stderr)
        return [kind for kind, report in zip(parts[::2], parts[1::2])
                if set(FIRST_FRAME.findall(report)) == {line}]  # a crash repeats the frame

    return caught


@pytest.mark.parametrize("tool", TOOLS)
def test_an_overflow_is_reported_at_its_line(tool, caught):
    assert caught(tool, "overflow") == KINDS


@pytest.mark.parametrize("tool, check_mode", IN_BOTH_MODES)
def test_a_use_after_free_is_reported_at_its_line(tool, check_mode, caught):
    assert caught(tool, "use_after_free", check_mode=check_mode) == KINDS


def test_valgrind_knows_what_has_not_been_written(caught):
    written = {"counted", "resized"}  # zeroed; and realloc takes all the old bytes for written
    assert caught("valgrind", "uninitialised") == [kind for kind in KINDS if kind not in written]


@pytest.mark.parametrize("tool, check_mode", IN_BOTH_MODES)
def test_a_correct_program_stays_silent(tool, check_mode, under):
    result = under(tool, check_mode=check_mode)
    assert (result.returncode, result.stderr) == (0, "")
