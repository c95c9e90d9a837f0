"""What runs on glibc's malloc runs on libtmmalloc.so. Every case has a process of its own."""

import re
import resource
import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest

PROGRAMS = Path(__file__).parent / "drop_in"
SKIPPED = 77


def names(macro, source):
    found = re.findall(rf"^\s*{macro}\((\w+)", (PROGRAMS / source).read_text(), re.MULTILINE)
    assert found
    return found


@pytest.fixture
def run_case(compile_program, run):
    def run_case(source, *arguments, **options):
        program = compile_program(PROGRAMS / source, "-rdynamic", link=())
        result = run(program, *arguments, check=False, **options)
        if result.returncode == SKIPPED:
            pytest.skip(result.stderr.strip())
        assert (result.returncode, result.stderr) == (0, "")

    return run_case


@pytest.mark.parametrize("source, case", [
    (source, case) for source in ("arguments.c", "threads.c", "limits.c")
    for case in names("CASE", source)])
def test_case(run_case, source, case):
    run_case(source, case, preload=True)


@pytest.mark.parametrize("case", names("CASE", "arguments.c"))
def test_glibc_agrees(run_case, case):
    run_case("arguments.c", case, "glibc")


@pytest.mark.parametrize("case", names("CASE", "plugin_host.c"))
def test_plugin(run_case, compile_program, case):
    plugin = compile_program(PROGRAMS / "plugin.cc", "-shared", "-fPIC", link=())
    run_case("plugin_host.c", case, preload=True,
             env={"PLUGIN": plugin, "TMMALLOC_DEEP_BIND": "off"})


@pytest.mark.parametrize("entry", names("ENTRY", "first_call.c"))
def test_any_entry_point_may_come_first(compile_program, run, entry):
    run(compile_program(PROGRAMS / "first_call.c"), entry)


def test_options_reach_a_heap_that_started_before_libc(compile_program, run):
    result = run(compile_program(PROGRAMS / "first_call.c"), "malloc", env={"TMMALLOC_TYPO": 1})
    assert result.stderr.count("TMMALLOC_TYPO") == 1


def test_mallopt_puts_back_the_option_even_as_the_first_call(compile_program, run, library):
    early = compile_program(PROGRAMS / "early_mallopt.c", "-shared", "-fPIC", link=())
    result = run("true", env={"LD_PRELOAD": f"{library} {early}", "TMMALLOC_MMAP_THRESHOLD": "1M"})
    assert result.stdout == "huge blocks: 1\n"


@pytest.mark.parametrize("preload", [True, False], ids=["tmmalloc", "glibc"])
def test_statistics_calls(compile_program, run, preload):
    result = run(compile_program(PROGRAMS / "info.c", link=()), preload=preload)
    in_arena, in_all = map(int, re.findall(r"in use bytes += +(\d+)", result.stderr))
    assert 10e6 <= in_arena <= 11e6 and 64 << 20 <= in_all - in_arena <= 67 << 20
    report = ElementTree.fromstring(result.stdout)
    assert int(report.find("heap/system[@type='current']").get("size")) >= in_arena
    assert report.find("total[@type='mmap']").get("size") == str(in_all - in_arena)


def test_statistics_have_glibcs_labels(compile_program, run):
    def labels(preload):
        result = run(compile_program(PROGRAMS / "info.c", link=()), preload=preload)
        totals = [(element.tag, element.get("type"), sorted(element.keys()))
                  for element in ElementTree.fromstring(result.stdout).iter()
                  if element.tag not in ("size", "unsorted")  # free blocks, by size
                  and element.get("type") != "fast"]  # glibc 2.43 has no fast bins
        return re.sub(r" +\d+", "", result.stderr), totals

    assert labels(preload=True) == labels(preload=False)


def test_set_up_does_not_allocate(compile_program, run):
    run(compile_program(PROGRAMS / "wrapper.c"))


@pytest.mark.parametrize("option", [
    "", "PURGE_DELAY=0", "HUGE_PAGES=on", "BACKGROUND=on", "HEADROOM=4M", "LIMIT=1G",
    "DEEP_BIND=off", "CHECK=on", "PROFILE=heap", "STATS_FILE=stats"])
@pytest.mark.parametrize("case", names("CASE", "wrapped_calls.c"))
def test_wrappers_of_system_calls_may_allocate(run_case, tmp_path, case, option):
    run_case("wrapped_calls.c", case, preload=True, cwd=tmp_path,
             env=dict([f"TMMALLOC_{option}".split("=")] if option else []))


def test_core_can_be_opened_late_and_closed(compile_program, run, core_library):
    run(compile_program(PROGRAMS / "dlopen_core.c", link=()), core_library)


def test_starts_under_a_small_address_limit(run):
    result = run("sh", "-c", "ulimit -v 20000 && exec sort", input="b\na\n", preload=True)
    assert (result.stdout, result.stderr) == ("a\nb\n", "")


# Misuse. A size of up to 1000 is tried before and after it has earned a slab.

FIRST_BLOCKS = [(size, 0) for size in (8, 100, 1000, 5000, 60_000, 1 << 20, 64 << 20)]
SLAB_BLOCKS = [(size, 5000) for size in (8, 100, 1000)]
EVERY_BLOCK = FIRST_BLOCKS + SLAB_BLOCKS
MISUSE = [
    ("free_twice", "double free", EVERY_BLOCK),
    ("free_twice_with_others_between", "double free", EVERY_BLOCK),
    ("free_here_then_in_a_thread", "double free", EVERY_BLOCK),
    ("free_in_a_thread_then_here", "double free", EVERY_BLOCK),
    ("realloc_after_free", "double free", EVERY_BLOCK),
    ("free_off_by_one", "invalid pointer", EVERY_BLOCK),
    ("free_off_by_eight", "invalid pointer", EVERY_BLOCK),
    ("free_the_middle", "invalid pointer", [block for block in EVERY_BLOCK if block[0] > 48]),
    ("realloc_misaligned", "invalid pointer", EVERY_BLOCK),
    ("usable_size_misaligned", "invalid pointer", EVERY_BLOCK),
    ("smash_the_tag", "smashed boundary tag", FIRST_BLOCKS),
    ("zero_the_tag", "smashed boundary tag", FIRST_BLOCKS),
    ("free_static_data", "invalid pointer", [(8, 0)]),
    ("free_misaligned_static_data", "misaligned", [(8, 0)]),
    ("free_a_wild_pointer", "invalid pointer", [(8, 0)]),
]


@pytest.fixture
def misuse(compile_program, run):
    program = compile_program(PROGRAMS / "misuse.c", "-O0", link=())
    return lambda *arguments: run(
        program, *arguments, preload=True, check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CORE, (0, 0)))


@pytest.mark.parametrize("fault, words, size, warm_up", [
    (fault, words, *block) for fault, words, blocks in MISUSE for block in blocks])
def test_misuse_aborts_with_one_line(misuse, fault, words, size, warm_up):
    result = misuse(fault, size, warm_up)
    assert result.returncode == -signal.SIGABRT
    [line] = result.stderr.splitlines()
    [address] = result.stdout.split()
    assert line.startswith("tmmalloc: ") and words in line and address in line


@pytest.mark.parametrize("size, warm_up", [block for block in EVERY_BLOCK if block[0] <= 1 << 20])
def test_a_stray_write_does_not_steer_malloc(misuse, size, warm_up):
    result = misuse("steer_malloc", size, warm_up)
    assert result.returncode in (0, -signal.SIGABRT), result.stderr
