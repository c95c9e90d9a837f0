"""Reports are written however a program ends, or else the user is told why there is none."""

import json
import re
import signal

import pytest

LOST = "leaked 1234 bytes in 1 block"


@pytest.fixture(scope="module")
def program(compile_program):
    return compile_program("inspect/endings.c", "-O0", "-rdynamic", link=[])


@pytest.fixture
def tmmalloc(command, run, tmp_path):
    def tmmalloc(*arguments, **env):
        return run(command, "run", *arguments, env=env, cwd=tmp_path, check=False, timeout=60)

    return tmmalloc


@pytest.fixture
def build(compile_program, tmp_path):
    def build(text, *flags, **options):
        (tmp_path / "built.c").write_text(text)
        return compile_program(tmp_path / "built.c", *flags, **{"link": [], **options})

    return build


@pytest.mark.parametrize("case, number", [
    ("killed", signal.SIGINT), ("killed", signal.SIGTERM), ("aborts", signal.SIGABRT),
    ("dies_after_its_handler", signal.SIGTERM),
    ("dies_after_a_handler_for_once", signal.SIGTERM), ("killed_on_a_small_stack", signal.SIGTERM)])
def test_a_signal_ends_the_program_after_the_reports(case, number, tmmalloc, program, tmp_path):
    result = tmmalloc("--leak-status=9", "--profile=profile", "--stats-file=stats", program, case,
                      SIGNAL=int(number))
    assert result.returncode == -number
    assert f"reports on {number.name}\n" in result.stderr and LOST in result.stderr
    assert "no report" not in result.stderr
    assert '"lose"' in (tmp_path / "profile").read_text()
    assert json.loads((tmp_path / "stats").read_text())["live_bytes"] >= 1234


def test_a_signal_may_find_its_thread_in_the_allocator(tmmalloc, program):
    for _ in range(10):
        result = tmmalloc("--leaks", "--check", "--symbolize=off", program, "killed_while_busy",
                          SIGNAL=int(signal.SIGTERM))
        assert result.returncode == -signal.SIGTERM and LOST in result.stderr, result.stderr


def test_the_programs_own_handler_stays_its_own(tmmalloc, program):
    result = tmmalloc("--leaks", program, "has_a_handler")
    assert result.returncode == signal.SIGTERM and "leak" not in result.stderr


def test_an_ignored_signal_stays_ignored(run, command, program):
    result = run("sh", "-c", 'trap "" TERM; exec "$@"', "sh", command, "run", "--stats", program,
                 "killed", env={"SIGNAL": int(signal.SIGTERM)})
    assert "reports on" not in result.stderr


def test_python_still_gets_its_keyboard_interrupt(tmmalloc):
    result = tmmalloc("--stats", "/usr/bin/python3", "-c", "import os; os.kill(os.getpid(), 2)")
    assert re.search(r"(?s)KeyboardInterrupt.*reports on SIGINT\n.*peak ", result.stderr)
    assert result.returncode == -signal.SIGINT


@pytest.mark.parametrize("options, number", [([], signal.SIGURG),
                                             (["--report-signal=USR2"], signal.SIGUSR2)])
def test_a_running_process_can_be_asked(options, number, tmmalloc, program):
    result = tmmalloc("--leaks", *options, program, "is_asked", SIGNAL=int(number))
    assert result.returncode == 0, result.stderr
    assert re.findall(r"reports on request\n.*leaked (\d+)", result.stderr) == ["1234", "2468"]


@pytest.mark.parametrize("bound", [["--limit=32M"], ["--reserve=32M", "--reserve-grow=off"]])
def test_a_limit_that_is_hit_brings_the_reports(bound, tmmalloc, program):
    result = tmmalloc("--leaks", "--top=1", *bound, program, "hits_the_limit")
    assert result.returncode == 0, result.stderr
    _, probe, full = result.stderr.split("reports on an allocation that the limit refused\n")
    assert "no leaks" in probe and LOST in full and "hits_the_limit (" in full


@pytest.mark.parametrize("case, status", [("ends_at_once", 3), ("killed", -signal.SIGKILL)])
def test_the_command_says_why_there_is_no_report(case, status, tmmalloc, program):
    result = tmmalloc("--leaks", program, case, SIGNAL=int(signal.SIGKILL))
    assert result.returncode == status
    assert re.fullmatch(r"tmmalloc: no report from \S+: it ended by _exit\(\).*SIGKILL.*\n",
                        result.stderr)


def test_only_the_program_that_is_named_reports(tmmalloc, program, tmp_path):
    script = f"cat </dev/null; cd /; {program} killed; cat </dev/null"
    result = tmmalloc("--program", "./endings", "--leaks", "--log-file=log", "bash", "-c", script,
                      SIGNAL=0)
    assert (result.returncode, result.stderr) == (0, "")
    assert re.findall(r"(\w+)\[\d+\]: (.*)", (tmp_path / "log").read_text()) == [("endings", LOST)]


@pytest.mark.parametrize("option", ["--leaks", "--reserve=4M", "--headroom=4M"])
def test_a_name_that_no_program_has_is_pointed_out(option, tmmalloc):
    complaint = "tmmalloc: no program called tru had run on tmmalloc when env ended\n"
    assert tmmalloc("--program=tru", option, "env", "true").stderr == complaint
    assert "no program" not in tmmalloc("--program=true", option, "env", "true").stderr


def test_memory_outside_the_heap_is_pointed_out(tmmalloc, program):
    assert re.search(r"6\d\.\d MiB were resident but the heap held .* a pool of its own",
                     tmmalloc("--top=1", program, "maps_its_own_memory").stderr)
    rows = "--top=1", "/usr/bin/python3", "-c", "rows = [(i, str(i)) for i in range(500000)]"
    assert "PYTHONMALLOC=malloc" in tmmalloc(*rows).stderr
    assert "resident" not in tmmalloc(*rows, PYTHONMALLOC="malloc").stderr


def test_a_static_program_does_not_pass_for_free_of_leaks(tmmalloc, build):
    static = build("int main(void) { return 0; }", "-static")
    result = tmmalloc("--leak-status=9", static)
    assert result.returncode == 125 and "is statically linked" in result.stderr
    assert "no report from" in tmmalloc("--leaks", static).stderr


def test_a_static_program_with_the_library_in_it_is_searched(tmmalloc, build):
    static = build("#include <stdlib.h>\nint main(void) { return !malloc(9); }", "-static",
                   link=["tmmalloc"], static=True)
    result = tmmalloc("--leak-status=9", static)
    assert result.returncode == 9 and "cannot be preloaded" not in result.stderr


def test_nor_does_a_program_with_a_malloc_of_its_own(tmmalloc, build):
    own = build("""static char room[1 << 20]; static unsigned long used;
        void *malloc(unsigned long n) { n = n / 16 * 16 + 16; return room + (used += n) - n; }
        void *calloc(unsigned long n, unsigned long size) { return malloc(n * size); }
        void free(void *block) { (void)block; }
        int main(void) { return !malloc(9); }""")
    result = tmmalloc("--leak-status=9", own)
    assert result.returncode == 9
    assert re.fullmatch(r".*: cannot report on this program: its malloc is not .*\n", result.stderr)
