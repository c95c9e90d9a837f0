"""A preloaded program's memory, as the kernel sees it. The cases are in tests/memory.

A comment `/* env: NAME=VALUE ... */` before a case gives its options.
"""

import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "memory"
SKIPPED = 77
CASE = re.compile(r"^(?:/\* env: (.*) \*/\n)?CASE\((\w+)", re.MULTILINE)


def cases(pattern):
    return [pytest.param(source, case, options, id=case) for source in sorted(FOLDER.glob(pattern))
            for options, case in CASE.findall(source.read_text())]


@pytest.fixture
def run_case(compile_program, run):
    def run_case(source, *arguments, **options):
        program = compile_program(source, "-rdynamic", link=())
        result = run(program, *arguments, check=False, **options)
        if result.returncode == SKIPPED:
            pytest.skip(result.stderr.strip())
        assert (result.returncode, result.stderr) == (0, "")

    return run_case


@pytest.mark.parametrize("source, case, options", cases("*.c"))
def test_case(run_case, source, case, options):
    env = dict(f"TMMALLOC_{option}".split("=") for option in options.split())
    run_case(source, case, preload=True, env=env)


@pytest.mark.parametrize("source, case, options", cases("attributes.c"))
def test_glibc_agrees(run_case, source, case, options):
    run_case(source, case, "glibc")
