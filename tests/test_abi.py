"""The libraries keep the ABI that tests/abi/ records."""

import platform
import shutil

import pytest

ADVICE = ("The ABI differs from the baseline. If this only adds to it, run `make abi-baseline`. "
          "Anything else breaks programs that are already built.\n")

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the baseline is x86-64's")


@pytest.fixture
def differences(run, source_dir, tmp_path):
    def differences(library, include=source_dir / "include", parts=("symbols", "types")):
        run(source_dir / "tests/abi/describe", library, include, tmp_path)
        results = [run("abidiff", "--no-default-suppression", "--harmless",
                       source_dir / f"tests/abi/{part}.abi", tmp_path / f"{part}.abi", check=False)
                   for part in parts]
        assert not any(result.returncode & 3 for result in results), "abidiff itself failed"
        return "".join(result.stdout for result in results if result.returncode)

    return differences


def test_library_matches_the_baseline(differences, library):
    if report := differences(library):
        pytest.fail(ADVICE + report, pytrace=False)


def test_core_has_the_same_types_under_its_own_soname(differences, core_library):
    assert differences(core_library, parts=["types"]) == ""
    report = differences(core_library, parts=["symbols"])
    assert "'libtmmalloc.so.0' to 'libtmmalloc_core.so.0'" in report
    assert "[D] malloc\n" in report and "] tm_" not in report


@pytest.mark.parametrize("header, old, new, culprit", [
    ("tmmalloc.h", "tm_reserve(size_t", "tm_reserve(unsigned", "tm_reserve"),
    ("tmmalloc/region.h", "char *next, *end;", "char *end, *next;", "tm_region_room"),
    ("tmmalloc/queue.h", "internal[2]", "internal[3]", "tm_queue_node"),
    ("tmmalloc/rc.h", "TM_RC_WEAK = 2", "TM_RC_WEAK = 8", "TM_RC_WEAK"),
])
def test_a_break_is_noticed(differences, library, source_dir, tmp_path, header, old, new, culprit):
    include = shutil.copytree(source_dir / "include", tmp_path / "include")
    text = (include / header).read_text()
    assert old in text
    (include / header).chmod(0o644)
    (include / header).write_text(text.replace(old, new))
    assert culprit in differences(library, include, parts=["types"])


def test_code_inlined_into_old_programs_works(compile_program, run):
    run(compile_program("abi/old_inlines.c", link=["tmmalloc_core"]))
