"""The libFuzzer targets of tests/fuzz, under AddressSanitizer and UndefinedBehaviorSanitizer.

Each runs a fixed number of inputs from a fixed seed. With TM_FUZZ_SECONDS it runs for that long
from a new seed, and keeps its corpus. Programs and failing inputs are left in BUILD/fuzz.
"""

import os
import random
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

SECONDS = os.environ.get("TM_FUZZ_SECONDS")
RUNS = {"pool": 300, "heap": 40, "rc": 150, "options": 5000}
# The library poisons nothing in this build, so it keeps its fast paths and can be instrumented.
FLAGS = ["-std=gnu11", "-D_GNU_SOURCE", "-DTM_DEBUG", '-DTM_VERSION="0"', "-gline-tables-only",
         "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all",
         *(["-O1"] if SECONDS else [])]


@pytest.fixture(scope="module")
def folder(source_dir, build_dir, run):
    """BUILD/fuzz, with a program for each target."""
    if not shutil.which("clang"):
        pytest.skip("needs clang")
    folder = build_dir / "fuzz"
    folder.mkdir(exist_ok=True)

    def clang(output, *inputs):
        # Tracing comparisons helps to find words, and only slows the models down.
        if not output.startswith("options"):
            inputs += ("-fno-sanitize-coverage=trace-cmp",)
        run("clang", *FLAGS, f"-I{source_dir}/src", f"-I{source_dir}/include", *inputs,
            "-o", folder / output)
        return folder / output

    sources = sorted(source_dir.glob("src/**/*.c"))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(lambda c: clang(f"{c.parent.name}-{c.stem}.o", "-c", c), sources))
        targets = (source_dir / f"tests/fuzz/{name}.c" for name in RUNS)
        list(pool.map(lambda c: clang(c.stem, c, *objects), targets))
    return folder


def first_inputs(target, source_dir):
    if target != "options":
        return [random.Random(size).randbytes(size) for size in (100, 300, 1000, 4000)]
    names = re.findall(r"^TM_OPTION\((\w+)", (source_dir / "src/options/options.def").read_text(),
                       re.MULTILINE)
    values = ["on", "never", "1.5 GiB", "250ms", "18446744073709551615", "16777215.9t", "x" * 1023]
    return [f"{name}={value}".encode() for name in names for value in values]


@pytest.mark.parametrize("target", RUNS)
def test_fuzzing_finds_no_fault(target, folder, source_dir, tmp_path):
    corpus = folder / f"{target}-corpus" if SECONDS else tmp_path
    corpus.mkdir(exist_ok=True)
    for number, content in enumerate(first_inputs(target, source_dir)):
        (corpus / f"first-{number}").write_bytes(content)
    length = [f"-max_total_time={SECONDS}"] if SECONDS else ["-seed=1", f"-runs={RUNS[target]}"]
    command = [folder / target, *length, f"-artifact_prefix={folder}/{target}-", corpus]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0, result.stderr[-6000:]
    print(target, re.search(r"^#\d+\s+DONE.*", result.stderr, re.MULTILINE)[0])
