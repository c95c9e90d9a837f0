"""The libraries keep the released ABI, which tests/abi/ records. They may add to it."""

import platform
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

BASELINE = Path(__file__).parent / "abi"
# A caller passes the size of these, so they can grow at the end.
EXTENSIBLE = {"tm_stats", "tm_size_class", "tm_type_usage", "tm_pool_stats", "tm_epoch_stats"}

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the baseline is x86-64's")


def offset(member):
    return int(member.get("layout-offset-in-bits"))


def drop_members(struct, start, end):
    for member in struct.findall("data-member"):
        if start <= offset(member) < end:
            struct.remove(member)


def drop_additions(old, new):
    """Take new enumerators, new last members, and members that were reserved, out of two corpora.

    abidiff's own suppressions would hide every other change to a type that has one of these.
    """
    def pairs(tag):
        return [(was, now) for was in old.iter(tag) for now in new.iter(tag)
                if was.get("name") == now.get("name")]

    for was, now in pairs("enum-decl"):
        for enumerator in now.findall("enumerator"):
            if was.find(f"enumerator[@name='{enumerator.get('name')}']") is None:
                now.remove(enumerator)
    for was, now in pairs("class-decl"):
        size, new_size = (int(struct.get("size-in-bits", 0)) for struct in (was, now))
        if was.get("name") in EXTENSIBLE and new_size > size:
            drop_members(now, size, new_size)
            now.set("size-in-bits", str(size))
        members = was.findall("data-member")
        for member, end in zip(members, [*map(offset, members[1:]), size]):
            if member[0].get("name") == "reserved":
                drop_members(was, offset(member), end)
                drop_members(now, offset(member), end)


@pytest.fixture
def breaks(run, source_dir, tmp_path):
    def breaks(library, part, include=source_dir / "include"):
        run(BASELINE / "describe", library, include, tmp_path)
        old, new = (ElementTree.parse(folder / f"{part}.abi") for folder in (BASELINE, tmp_path))
        was, now = (corpus.getroot().get("version").split(".")[0] for corpus in (old, new))
        if was != now:
            pytest.skip(f"this abigail writes format {now}, and cannot compare it with {was}")
        drop_additions(old, new)
        for name, corpus in ("old", old), ("new", new):
            corpus.write(tmp_path / name)
        result = run("abidiff", "--no-default-suppression", "--harmless", "--no-added-syms",
                     tmp_path / "old", tmp_path / "new", check=False)
        assert not result.returncode & 3, f"abidiff itself failed: {result.stderr}"
        return result.stdout if result.returncode else ""

    return breaks


@pytest.mark.parametrize("part", ["symbols", "types"])
def test_library_keeps_the_released_abi(breaks, library, part):
    if report := breaks(library, part):
        pytest.fail(f"This breaks programs that are already built:\n{report}", pytrace=False)


def test_core_has_the_same_types_under_its_own_soname(breaks, core_library):
    assert breaks(core_library, "types") == ""
    report = breaks(core_library, "symbols")
    assert "'libtmmalloc.so.0' to 'libtmmalloc_core.so.0'" in report
    assert "[D] malloc\n" in report and "] tm_" not in report


def test_a_released_version_node_gains_no_symbol(run, library):
    released = {(symbol.get("name"), symbol.get("version"))
                for symbol in ElementTree.parse(BASELINE / "symbols.abi").iter("elf-symbol")}
    listing = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", library).stdout
    now = {tuple(symbol.split("@@")) for symbol in listing.split() if "@@" in symbol}
    assert ("tm_malloc", "TMMALLOC_0.1") in now
    nodes = {node for _, node in released}
    assert [name for name, node in now - released if node in nodes] == [], "see src/tmmalloc.map"


@pytest.fixture
def breaks_with_edit(breaks, library, source_dir, tmp_path):
    def breaks_with_edit(header, old, new):
        include = shutil.copytree(source_dir / "include", tmp_path / "include")
        text = (include / header).read_text()
        assert old in text
        (include / header).chmod(0o644)
        (include / header).write_text(text.replace(old, new))
        return breaks(library, "types", include)

    return breaks_with_edit


@pytest.mark.parametrize("header, old, new, culprit", [
    ("tmmalloc.h", "tm_reserve(size_t", "tm_reserve(unsigned", "tm_reserve"),
    ("tmmalloc/region.h", "char *next, *end;", "char *end, *next;", "tm_region_room"),
    ("tmmalloc/region.h", "} tm_region_mark;", "int more; } tm_region_mark;", "tm_region_mark"),
    ("tmmalloc/queue.h", "internal[2]", "internal[3]", "tm_queue_node"),
    ("tmmalloc/rc.h", "TM_RC_WEAK = 2", "TM_RC_WEAK = 1024", "TM_RC_WEAK"),
    ("tmmalloc/rc.h", "void *internal ", "void *more, *internal ", "tm_rc_type"),
    ("tmmalloc/stats.h", "size_t arenas;", "size_t more, arenas;", "tm_stats"),
    ("tmmalloc/stats.h", "TM_STATS_SUMMARY,", "TM_STATS_MORE, TM_STATS_SUMMARY,", "TM_STATS_TEXT"),
])
def test_a_break_is_noticed(breaks_with_edit, header, old, new, culprit):
    assert culprit in breaks_with_edit(header, old, new)


@pytest.mark.parametrize("header, old, new", [
    ("tmmalloc/rc.h", "TM_RC_WEAK = 2", "TM_RC_MORE = 1024, TM_RC_WEAK = 2"),
    ("tmmalloc/rc.h", "void *reserved[", "size_t more, reserved[-1 + "),
    ("tmmalloc/stats.h", "} tm_stats;", "size_t more; } tm_stats;"),
    ("tmmalloc/stats.h", "} tm_stats_format;", "TM_STATS_MORE } tm_stats_format;"),
])
def test_an_addition_is_accepted(breaks_with_edit, header, old, new):
    assert breaks_with_edit(header, old, new) == ""


def test_code_inlined_into_old_programs_works(compile_program, run):
    run(compile_program("abi/old_inlines.c", link=["tmmalloc_core"]))
