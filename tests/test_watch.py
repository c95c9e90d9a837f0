"""The watch lists every call on the threads that are meant, and no other."""

import json
import re

import pytest

THREE = "the watch saw 3 allocations, 0 reallocs and 3 frees\n"


@pytest.fixture(scope="module")
def program(compile_program):
    return compile_program("inspect/watch.c", "-O0", "-rdynamic")


@pytest.fixture
def watch(program, command, run, tmp_path):
    def watch(case, *options):
        return run(command, "run", *options, program, case, cwd=tmp_path, check=False, timeout=60)

    return watch


def test_every_call_is_listed_with_its_count_bytes_and_line(watch):
    result = watch("every_function", "--watch=ui,aud*")
    assert result.returncode == 0
    assert "the watch saw 5 allocations, 1 realloc and 5 frees\n" in result.stderr
    sites = re.findall(r"(\d+) (allocation|realloc)s?, (\d+) bytes, slowest [\d.]+ [um]s, on audio "
                       r"at\ntmmalloc: +(\w+) \(\S+:\d+,", result.stderr)
    assert sorted(sites) == [("1", "allocation", "100", "use_every_function"),
                             ("1", "allocation", "128", "use_every_function"),
                             ("1", "realloc", f"{8 << 20}", "use_every_function"),
                             ("3", "allocation", "144", "filled")]


@pytest.mark.parametrize("case, pattern", [
    ("named_late", "audio*"), ("named_late", "audio-with-a-long-name"),
    ("named_by_another", "audio"), ("scheduled_by_another", "realtime"), ("sections", "sections")])
def test_no_call_is_missed_and_none_added(case, pattern, watch):
    result = watch(case, f"--watch={pattern}", "--watch-status=9")
    if result.returncode == 77:
        pytest.skip("needs the right to a real-time policy")
    assert THREE in result.stderr and result.returncode == 9


def test_a_name_from_outside_is_noticed_and_the_gap_admitted(watch, tmp_path):
    report = watch("named_without_libc", "--watch=audio", "--stats-file=stats",
                   "--stats-interval=1ms").stderr
    assert "callback (" in report and "first milliseconds may be missing" in report
    assert len((tmp_path / "stats").read_text().splitlines()) > 1  # one thread does both jobs


def test_names_that_change_under_the_background_thread_leave_no_gap(watch):
    report = watch("named_often", "--watch=audio", "--symbolize=off").stderr
    assert "saw 6000 allocations, 0 reallocs and 6000 frees" in report and "missing" not in report


@pytest.mark.parametrize("case", ["clean", "with_a_child"])
def test_a_clean_thread_passes(case, watch):
    result = watch(case, "--watch=audio", "--watch-status=9")
    assert result.returncode == 0
    assert re.fullmatch(r".*: the watch saw no allocation and no free\n", result.stderr)


def test_without_a_match_the_names_are_listed_and_the_run_fails(watch):
    result = watch("clean", "--watch=Audio", "--watch-status=9")
    names = re.fullmatch(r'.*no thread matched "Audio".*called: (.*)\n', result.stderr)[1]
    assert sorted(names.split(", ")) == ["audio", "watch"] and result.returncode == 9


def test_the_warm_up_is_left_out(watch):
    assert THREE in watch("after_a_pause", "--watch=sections", "--watch-after=40ms").stderr
    result = watch("sections", "--watch-status=9", "--watch-after=1h")
    assert "the watch has not begun" in result.stderr and result.returncode == 9


@pytest.mark.parametrize("options", [[], ["--watch=off"]])
def test_sections_do_nothing_without_the_option(options, watch):
    result = watch("sections", *options)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("option", ["--leaks", "--check", "--reserve=64M", "--headroom=16M"])
def test_other_options_leave_the_count_alone(option, watch):
    assert THREE in watch("named_late", "--watch=audio*", option).stderr


def test_the_statistics_have_a_table_by_thread_name(watch, tmp_path):
    report = watch("named_by_another", "--watch=audio", "--stats", "--stats-file=stats").stderr
    assert re.search(r"audio +1 +144 bytes +6 +[\d.]+ [um]s\n.*watch +1 +about ", report)
    audio, main = json.loads((tmp_path / "stats").read_text())["thread_names"]
    assert [audio[key] for key in ("name", "threads", "bytes", "calls")] == ["audio", 1, 144, 6]
    assert (main["name"], main["calls"]) == ("watch", None)


def test_so_they_do_without_a_watch(watch, tmp_path):
    assert "thread name" in watch("named_late", "--stats", "--stats-file=stats").stderr
    rows = json.loads((tmp_path / "stats").read_text())["thread_names"]
    assert {row["name"]: row["bytes"] for row in rows} == pytest.approx(
        {"done": 20e6, "watch": 10e6}, rel=0.1)


def test_mid_size_blocks_count_in_full(watch, tmp_path):
    watch("mid_size_blocks", "--stats-file=stats")
    [row] = json.loads((tmp_path / "stats").read_text())["thread_names"]
    assert row["bytes"] == pytest.approx(50e6, rel=0.1)


def test_known_calls_are_suppressed(watch, tmp_path):
    (tmp_path / "known").write_text("leak:use_every_function\nwatch: ^callback$\n")
    report = watch("every_function", "--watch=audio", "--suppressions=known").stderr
    assert "saw 2 allocations, 1 realloc and 2 frees\n" in report and "end: 6 calls\n" in report


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_the_end_of_a_std_thread_does_not_fail_it(level, tmp_path, compile_program, command, run):
    source = tmp_path / "quiet.cc"
    source.write_text("""#include <thread>
        int main() { std::thread([] { pthread_setname_np(pthread_self(), "audio"); }).join(); }""")
    report = run(command, "run", "--watch=audio", "--watch-status=9",
                 compile_program(source, level, link=[])).stderr
    assert "no allocation and no free" in report and "a thread's own end: 1 call\n" in report


def test_the_main_thread_is_told_from_its_namesakes(watch):
    report = watch("named_late", "--watch=watch", "--symbolize=off").stderr
    assert sorted(re.findall(r"10000 allocations, .* on (.*) at\n", report)) == [
        "watch", "watch (the main thread)"]


@pytest.mark.parametrize("option", ["--stats", "--leaks", "--headroom=4M"])
def test_the_librarys_own_calls_are_not_the_programs(option, command, run):
    report = run(command, "run", "--watch=*", "--watch-status=9", option, "true").stderr
    assert "the watch saw no allocation and no free" in report
