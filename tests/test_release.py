"""What release 0.1.0 accepted is still accepted, and what it wrote is still read in full.

The lists below and the files in tests/release/ are that release's. They may grow, but nothing in
them may change. test_abi.py holds the ABI to the same release.
"""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest

FILES = Path(__file__).parent / "release"

SWITCH = ["1", "on", "true", "yes", "0", "off", "false", "no", "ON"]
SIZE = ["33554432", "32768k", "32M", "32MiB", "32 MB", "0.03125G"]
TIME = ["250", "250ms", "2s", "0.5s", "1min", "1h", "never", "none"]
BOUND = [*SIZE, "1g", "never", "none"]

ANY_TIME = {
    "stats": SWITCH, "background": SWITCH, "huge_pages": SWITCH, "reserve_lock": SWITCH,
    "reserve_grow": SWITCH, "purge_delay": TIME, "mmap_threshold": BOUND, "limit": BOUND,
    "thread_cache": ["0", *BOUND], "reserve": ["0", *SIZE], "profile_rate": ["0", *SIZE],
    "quarantine": ["0", *SIZE],
}
START_UP = {
    "leaks": SWITCH, "check": SWITCH, "stats_file": ["stats.%p"], "profile": ["heap.%p"],
    "stats_interval": TIME, "profile_interval": TIME, "top": ["0", "3"], "leak_status": ["0", "23"],
}
OPTIONS = ANY_TIME | START_UP


def test_every_variable_is_accepted(run, tmp_path):
    """The library names a variable only to complain of it, as the misspelt one shows."""
    for turn in range(max(map(len, OPTIONS.values()))):
        env = {f"TMMALLOC_{name.upper()}": values[turn % len(values)]
               for name, values in OPTIONS.items()}
        errors = run("true", preload=True, env=env | {"TMMALLOC_TYPO": 1}, cwd=tmp_path).stderr
        assert re.findall(r"^tmmalloc: (TMMALLOC_\w+)", errors, re.MULTILINE) == ["TMMALLOC_TYPO"]
    assert list(tmp_path.glob("stats.[0-9]*")) and list(tmp_path.glob("heap.[0-9]*"))


@pytest.mark.parametrize("name", OPTIONS)
def test_every_flag_of_run_sets_its_variable(run, command, tmp_path, name):
    flag, variable = f"--{name.replace('_', '-')}", f"TMMALLOC_{name.upper()}"
    files = {"TMMALLOC_STATS_FILE": "stats", "TMMALLOC_PROFILE": "heap"}  # for the intervals
    words = {f"{flag}={value}": value for value in OPTIONS[name]}
    for word, value in (words | {flag: "1"} if OPTIONS[name] is SWITCH else words).items():
        result = run(command, "run", word, "--", "printenv", variable, cwd=tmp_path, check=False,
                     env=files if name.endswith("_interval") else {})
        assert result.stdout == f"{value}\n", result.stderr


@pytest.mark.parametrize("name", ANY_TIME)
def test_every_option_can_be_set_from_code(run, core_library, name):
    code = ("import ctypes, os, sys\n"
            "library, name, *values = map(os.fsencode, sys.argv[1:])\n"
            "print({ctypes.CDLL(os.fsdecode(library)).tm_option_set(name, v) for v in values})")
    values = ["32M"] if name == "reserve" else OPTIONS[name]  # there can be only one
    assert run(sys.executable, "-c", code, core_library, name, *values).stdout == "{0}\n"


@pytest.mark.parametrize("words", [
    "--help", "-h", "help", "--version", "run --help", "run -h", "compare --help", "compare -h",
    "report --help", "report -h"])
def test_every_way_to_ask_for_help(run, command, words):
    assert "tmmalloc" in run(command, *words.split()).stdout


def test_every_flag_of_compare(run, command, library):
    table = run(command, "compare", "--latency", "--rounds", "1", "--no-peers", "--any-status",
                "--with", f"named={library},TMMALLOC_PURGE_DELAY=0", "--", "ls", "/no such file",
                input="").stdout
    assert re.search("^named ", table, re.MULTILINE)


@pytest.fixture(scope="module", params=["-o", "--output", None])
def processes(request, run, command, tmp_path_factory):
    """The data of the page that `tmmalloc report` makes of the released files, by process id."""
    folder = shutil.copytree(FILES, tmp_path_factory.mktemp("release") / "files")
    folder.chmod(0o755)
    page = "page.html" if request.param else "tmmalloc-report.html"
    run(command, "report", *[request.param, page] * bool(request.param), "stats.jsonl",
        "profile.heap", cwd=folder)
    [data] = re.findall(r'type="application/json">(.*?)</script>', (folder / page).read_text())
    return {process["pid"]: process for process in json.loads(data)}


def test_the_statistics_file_is_read_in_full(processes):
    records = [json.loads(line) for line in (FILES / "stats.jsonl").read_text().splitlines()]
    assert len(records) == 9 and set(processes) == {record["pid"] for record in records}
    figures = ["time_ms", "live_bytes", "committed_bytes", "peak_bytes", "dirty_bytes",
               "cached_bytes"]
    for pid, process in processes.items():
        written = [record for record in records if record["pid"] == pid]
        fullest = max(written, key=lambda record: record["live_bytes"])
        assert process["program"] == fullest["program"]
        assert ([[sample[name] for name in figures] for sample in process["samples"]]
                == [[record[name] for name in figures] for record in written])
        assert ([row[1:3] for row in process["classes"]]
                == [[row["blocks"], row["bytes"]] for row in fullest["classes"]])
        assert ([row[:3] for row in process["types"]]
                == [[row["name"], row["objects"], row["bytes"]] for row in fullest["types"]])


def test_the_heap_profile_is_read_in_full(processes):
    [profile] = [process["profile"] for process in processes.values() if "profile" in process]
    stacks = {" ".join(profile["functions"][frame][0] for frame in stack["frames"]):
              (stack["peak"], stack["live"], stack["total"]) for stack in profile["stacks"]}
    assert stacks == {
        "main": (0, 0, 1),
        "main case_a_peak outer kept": (0, 15 << 20, 15 << 20),
        "main case_a_peak mid": (0, 0, 20 << 20),
        "main case_a_peak large": (30 << 20, 0, 30 << 20),
        "main case_a_peak zeroed": (10 << 20, 0, 10 << 20),
    }
