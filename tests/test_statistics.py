"""Statistics as text, as JSON, and in files at exit and at intervals."""

import json

import pytest


@pytest.fixture(scope="module")
def program(compile_program):
    return compile_program("inspect/api.c", "-rdynamic")


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_backlogs_and_counted_objects_are_shown(program, run):
    result = run(program, "figures")
    figures = json.loads(result.stdout)
    assert (figures["format"], figures["version"]) == ("tmmalloc-stats", 1)
    assert (figures["deferred_backlog"], figures["epoch_backlog"]) == (4, 1)
    assert figures["types"][1] == {"name": 'a "pair"\n\ufffd', "objects": 10, "bytes": 240}
    assert sum(row["bytes"] for row in figures["classes"]) == figures["live_bytes"]
    assert "backlog: 4 deferred, 1 retired" in result.stderr
    assert '10 x a "pair"?\ufffd, 240 bytes\n' in result.stderr


def test_intervals_show_a_burst(program, run, tmp_path):
    file = tmp_path / "stats"
    run(program, "a_burst", env={"TMMALLOC_STATS_FILE": file, "TMMALLOC_STATS_INTERVAL": "5ms"})
    lines = records(file)
    megabytes = [line["live_bytes"] >> 20 for line in lines]
    assert (megabytes[0], max(megabytes), megabytes[-1]) == (0, 8, 0)
    times = [line["time_ms"] for line in lines]
    assert times == sorted(times) and times[0] < times[-1]


def test_each_process_writes_its_own_file_in_the_first_directory(program, run, tmp_path):
    env = {"TMMALLOC_STATS_FILE": "100%-%p.json"}
    pids = run(program, "a_child_elsewhere", env=env, cwd=tmp_path).stdout.split()
    assert len(pids) == len(list(tmp_path.iterdir())) == 2
    for pid in pids:
        assert [line["pid"] for line in records(tmp_path / f"100%-{pid}.json")] == [int(pid)]


def test_processes_can_share_a_file(program, run, tmp_path):
    env = {"TMMALLOC_STATS_FILE": tmp_path / "stats"}
    pids = run(program, "a_child_elsewhere", env=env).stdout.split()
    assert [str(line["pid"]) for line in records(tmp_path / "stats")] == pids[::-1]


@pytest.mark.parametrize("interval, background", [("5ms", 0), ("never", 1), ("5ms", 1)])
def test_our_threads_keep_no_process_alive(interval, background, program, run, tmp_path):
    env = {"TMMALLOC_STATS_FILE": tmp_path / "stats", "TMMALLOC_STATS_INTERVAL": interval,
           "TMMALLOC_BACKGROUND": background}
    run(program, "the_main_thread_ends_alone", env=env, timeout=60)
    assert records(tmp_path / "stats")


@pytest.mark.parametrize("option", ["stats-file", "profile"])
@pytest.mark.parametrize("file, cause", [("/no/such/folder", "No such file or directory"),
                                         ("/dev/full", "No space left on device")])
def test_a_file_that_cannot_be_written_costs_one_line(option, file, cause, command, run):
    result = run(command, "run", f"--{option}={file}", f"--{option.split('-')[0]}-interval=1ms",
                 "sleep", "0.05", env={"LC_ALL": "C"})
    assert result.stderr == f"tmmalloc: cannot write {file}: {cause}\n"
