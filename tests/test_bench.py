"""`make bench`, on its smallest settings. Nothing here depends on a time."""

import json
import shlex

import pytest


@pytest.fixture
def bench(run, build_dir, tmp_path):
    def bench(*flags, check=True):
        flags = shlex.join(["--no-peers", "--rounds=1", f"--results={tmp_path}", *flags])
        make = ["make", "-s", "-C", build_dir, "bench", f"BENCH_FLAGS={flags}"]
        return run(*make, check=check)

    return bench


def runs(folder, section):
    saved = json.loads((folder / f"{section}.json").read_text())
    return {workload: entry["runs"] for workload, entry in saved.items()}


def test_real_programs_agree_under_glibc_and_tmmalloc(bench, tmp_path):
    names = ["sqlite3", "python3", "lua", "z3", "jq", "redis"]
    bench("--sections=programs", f"--only={','.join(names)}", "--scale=0.01", "--no-plots")
    assert {name: list(row) for name, row in runs(tmp_path, "programs").items()} == {
        name: ["glibc", "tmmalloc"] for name in names
    }


def test_separate_runs_fill_one_folder(bench, tmp_path):
    bench("--sections=micro", "--only=cross_thread,threaded_batch", "--scale=0.01", "--no-plots")
    bench("--sections=micro,footprint,startup", "--only=tm_pool,tm_rc,tiny,true", "--scale=0.01")
    micro = runs(tmp_path, "micro")
    assert list(micro["threaded_batch/100/threads:64"]) == ["glibc", "tmmalloc"]
    assert list(micro["tm_pool/100"]) == list(micro["tm_rc/100"]) == ["tmmalloc"]
    tiny = runs(tmp_path, "footprint")["tiny"]
    assert tiny["glibc"][0]["live_mib"] == tiny["tmmalloc"][0]["timeline"][-1][2] > 0
    report = (tmp_path / "report.md").read_text()
    assert "cross_thread/64" in report and "## footprint" in report and "## startup" in report
    assert (tmp_path / "footprint.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_takes_the_lowest_round_and_the_geometric_mean(bench, tmp_path):
    def entry(**seconds):
        rounds = {name: [{"seconds": s, "peak_mib": 1} for s in v] for name, v in seconds.items()}
        return {"conditions": {"machine": "a box", "scale": 1}, "runs": rounds}

    saved = {"a": entry(glibc=[4, 5], x=[3, 2], partial=[1]), "b": entry(glibc=[8], x=[1])}
    (tmp_path / "speed.json").write_text(json.dumps(saved))
    rows = [line.replace(" ", "") for line in bench("--report-only").stdout.splitlines()]
    assert "|a|4.00|2.00|1.00|" in rows and "|geometricmeanagainstglibc|1.00|0.250||" in rows
    assert (tmp_path / "speed.png").exists()


def test_a_differing_output_voids_the_workload(bench, tmp_path):
    odd = "odd=,LUA_INIT=print(1)"
    result = bench("--sections=programs", "--only=lua", "--scale=0.01", odd, check=False)
    assert result.returncode != 0 and "under odd, the output differs" in result.stderr
    assert not (tmp_path / "programs.json").exists()


@pytest.mark.parametrize(
    "flag, message",
    [
        ("--sections=sped", "no section 'sped'"),
        ("--only=tru", "no workload named 'tru'"),
        ("x=/etc/passwd", "did not get its malloc from x"),
    ],
)
def test_mistakes_are_named(bench, flag, message):
    result = bench("--sections=startup", flag, check=False)
    assert result.returncode != 0 and message in result.stderr


def test_a_file_that_is_not_ours_is_left_alone(bench, tmp_path):
    (tmp_path / "startup.json").write_text("[1]")
    result = bench("--sections=startup", check=False)
    assert result.returncode != 0 and "does not hold this suite's results" in result.stderr
    assert (tmp_path / "startup.json").read_text() == "[1]"
