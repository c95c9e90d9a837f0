"""Heap profiles, as google-pprof reads them."""

import re
import shutil
import signal

import pytest

MIB = 1 << 20
needs_pprof = pytest.mark.skipif(not shutil.which("google-pprof"), reason="needs google-pprof")


@pytest.fixture(scope="module")
def program(compile_program):
    return compile_program("inspect/profile.c", "-O2", "-fomit-frame-pointer", "-rdynamic")


@pytest.fixture
def pprof(program, run, tmp_path):
    """pprof(view) gives each function's own figure, and its figure with its callees."""
    def pprof(view):
        unit = ["--show_bytes"] if "space" in view else []
        text = run("google-pprof", "--text", f"--{view}", *unit, program,
                   tmp_path / "profile").stdout
        rows = [line.split() for line in text.splitlines()[1:]]
        return {row[5]: int(row[0]) for row in rows}, {row[5]: int(row[3]) for row in rows}

    return pprof


def sites(report):
    """The sizes and the functions in the output of --top."""
    return [(size, re.findall(r"^tmmalloc:     (\S+)", frames, re.M)) for size, frames in
            re.findall(r"tmmalloc:   (\S.*), allocated at\n((?:tmmalloc:     .*\n)*)", report)]


@needs_pprof
def test_known_shares_are_recovered_within_a_tenth(program, run, pprof, tmp_path):
    """The smallest site has 4,000 samples, so a tenth is six standard deviations."""
    run(program, "known_shares",
        env={"TMMALLOC_PROFILE": tmp_path / "profile", "TMMALLOC_PROFILE_RATE": "16K"})
    megabytes = dict(tiny=64, zeroed=128, aligned=64, mid=128, resized=128, nudged=64, large=256,
                     kept=64)
    own, _ = pprof("alloc_space")
    assert {name: own[name] / MIB for name in megabytes} == pytest.approx(megabytes, rel=0.1)
    own, _ = pprof("alloc_objects")
    assert (own["tiny"], own["mid"]) == pytest.approx((2048 * 2048, 2048 * 8), rel=0.1)
    own, with_callees = pprof("inuse_space")
    assert own["kept"] == with_callees["outer"] == pytest.approx(64 * MIB, rel=0.1)
    assert not any(own.get(name) for name in megabytes if name != "kept")


def test_top_shows_who_held_the_peak(program, command, run):
    report = run(command, "run", "--top=2", "--profile-rate=0", program, "a_peak").stderr
    assert ": 40.0 MiB live at the peak" in report
    assert sites(report) == [("30.0 MiB (75%)", ["large", "case_a_peak", "main"]),
                             ("10.0 MiB (25%)", ["zeroed", "case_a_peak", "main"])]


def test_a_stack_leads_through_the_distributions_libc(program, command, run):
    report = run(command, "run", "--top=1", program, "through_libc").stderr
    [(_, functions)] = sites(report)
    assert functions[:2] == ["kept", "compare"] and functions[-1] == "main"
    assert re.search(r"qsort\w* \(.*libc\.so", report)


def test_remembered_frames_do_not_mix_stacks_up(program, command, run):
    report = run(command, "run", "--top=2", "--profile-rate=0", program, "frames_that_vary").stderr
    assert [(size.split(" (")[0], functions[2:-2]) for size, functions in sites(report)] == [
        ("600.0 KiB", ["far", "detour"]), ("200.0 KiB", ["near"])]


def test_many_stacks_stay_apart(program, command, run, tmp_path):
    run(command, "run", "--profile=profile", "--profile-rate=0", program, "many_stacks",
        cwd=tmp_path)
    stacks = re.findall(r"(?m)^1: 64 \[1: 64\] @ (.*)", (tmp_path / "profile").read_text())
    assert len(set(stacks)) == 1 << 14


def test_the_biggest_site_in_python(command, run):
    report = run(command, "run", "--top=1", "/usr/bin/python3", "-c", "bytearray(50 << 20)").stderr
    [(size, functions)] = sites(report)
    assert size.startswith("50.0 MiB")
    assert functions.index("_PyObject_MakeTpCall") < functions.index("_PyEval_EvalFrameDefault")


def test_a_program_can_start_and_write_a_profile(program, run, tmp_path):
    run(program, "on_request", cwd=tmp_path)
    text = (tmp_path / "profile").read_text()
    assert '"outer"' in text and '"large"' not in text


def test_no_profile_has_bytes_without_a_block(program, run, tmp_path):
    """Go's pprof refuses that."""
    run(program, "written_while_busy", env={"TMMALLOC_PROFILE_RATE": 0}, cwd=tmp_path)
    text = "".join(file.read_text() for file in tmp_path.iterdir())
    assert text.count("# end") == 1000 and not re.search(r"\b0: [1-9]", text)


def test_intervals_leave_a_profile_of_a_program_that_is_killed(program, run, tmp_path):
    env = {"TMMALLOC_PROFILE": tmp_path / "profile", "TMMALLOC_PROFILE_INTERVAL": "20ms"}
    assert run(program, "killed", env=env, check=False).returncode == -signal.SIGKILL


@pytest.mark.parametrize("option", ["--top=1", "--check"])
@pytest.mark.parametrize("case", ["growing_in_small_steps", "small_stack"])
def test_watching_does_no_harm(case, option, program, command, run):
    run(command, "run", option, program, case)


def test_exceptions_and_registered_frames_do_not_upset_the_unwinder(tmp_path, compile_program, run):
    """Once a JIT has registered frames, the program's unwinder allocates under its own lock."""
    source = tmp_path / "throws.cc"
    source.write_text('''#include <string>
        extern "C" void __register_frame(void *);
        static unsigned frames[] = {12, 0, 0x78010001, 0x10, 0};  // one CIE, and the end
        int main() {
            __register_frame(frames);
            try { throw std::string(100, 'x'); } catch (std::string &s) { return s.size() != 100; }
        }''')
    run(compile_program(source, link=[]), preload=True, env={"TMMALLOC_LEAKS": 1})
