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
        rounds = {name: [{"seconds": s, "cpu_seconds": s, "peak_mib": 1} for s in values]
                  for name, values in seconds.items()}
        return {"conditions": {"machine": "a box", "scale": 1}, "runs": rounds}

    saved = {"a": entry(glibc=[4, 5], x=[3, 2], partial=[1]), "b": entry(glibc=[8], x=[1])}
    (tmp_path / "speed.json").write_text(json.dumps(saved))
    rows = [line.replace(" ", "") for line in bench("--report-only").stdout.splitlines()]
    assert "|a|4.00|2.00|1.00|" in rows and "|geometricmeanagainstglibc|1.00|0.250||" in rows
    assert (tmp_path / "speed.png").exists()


def test_the_grids_take_wildcards_and_a_section_its_own_rounds(bench, tmp_path):
    bench("--sections=grid:2,holding,service", "--only=accounted-2*,sparse-4K,service",
          "--scale=0.02", "--no-plots")
    assert {cell: len(row["tmmalloc"]) for cell, row in runs(tmp_path, "grid").items()} == {
        "accounted-24": 2, "accounted-200": 2}
    [sparse] = runs(tmp_path, "holding")["sparse-4K"]["glibc"]
    assert sparse["resident_mib"] > sparse["live_mib"] == 16.2
    [service] = runs(tmp_path, "service")["service"]["tmmalloc"]
    assert service["peak_mib"] == max(mib for _, mib in service["timeline"]) > 5


def test_the_sweep_has_two_sizes_to_an_octave(bench, run, build_dir):
    bench("--sections=startup", "--no-plots")
    points = json.loads(run(build_dir / "bench/workloads/sweep", "churn", 16, 64).stdout)["points"]
    assert [size for size, _ in points] == [16, 24, 32, 48, 64]


@pytest.fixture
def manual(tmp_path):
    """Sources with an empty README, and the results of a grid and a sweep."""
    def entry(**runs):
        return {"conditions": {"machine": "a box", "scale": 1}, "runs": runs}

    cell = {name: [{"ns": ns, "peak_mib": 1}]
            for name, ns in {"glibc": 8, "x": 4, "tmmalloc": 6, "headroom": 1}.items()}
    (tmp_path / "grid.json").write_text(json.dumps({"batch-24": entry(**cell)}))
    curve = [{"points": [[16, 5], [8192, 9]]}]
    (tmp_path / "sweep.json").write_text(json.dumps({"churn": entry(glibc=curve, tmmalloc=curve)}))
    (tmp_path / "sources/docs").mkdir(parents=True)
    (tmp_path / "sources/README.md").touch()
    return tmp_path / "sources"


def test_figures_replace_only_their_place_in_the_manual(bench, manual):
    stays = "<!-- end -->\n![](sweep.png)\n<!-- figures: latency -->\nkept\n<!-- end -->\n"
    page = manual / "docs/page.md"
    page.write_text("before\n<!-- figures: grid -->\nold\n" + stays)
    assert "'latency' stays" in bench("--report-only", f"--manual={manual}").stderr
    text = page.read_text()
    assert text.startswith("before\n") and text.endswith(stays) and "old" not in text
    assert "|`batch`|1.50|" in text.replace(" ", "")
    assert (manual / "docs/sweep.png").exists()


@pytest.mark.parametrize("text, message", [
    ("<!-- figures: gird -->\n<!-- end -->\n", "asks for 'gird'"),
    ("<!-- figures: grid -->\nprose\n<!-- figures: grid -->\n<!-- end -->\n", "has no line"),
])
def test_a_faulty_place_changes_nothing(bench, manual, text, message):
    (manual / "docs/page.md").write_text(text)
    result = bench("--report-only", "--no-plots", f"--manual={manual}", check=False)
    assert result.returncode != 0 and message in result.stderr
    assert (manual / "docs/page.md").read_text() == text


def test_a_differing_output_voids_the_workload(bench, tmp_path):
    odd = "odd=,LUA_INIT=print(1)"
    result = bench("--sections=programs", "--only=lua", "--scale=0.01", odd, check=False)
    assert result.returncode != 0 and "under odd, the output differs" in result.stderr
    assert not (tmp_path / "programs.json").exists()


@pytest.mark.parametrize(
    "flag, message",
    [
        ("--sections=sped", "no section 'sped'"),
        ("--sections=speed:0", "from 1 up, not '0'"),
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
