"""The tmmalloc command."""

import os
import re
import shutil
import signal

import pytest

MAPS = ("cat", "/proc/self/maps")


@pytest.fixture
def tmmalloc(run, command):
    return lambda *arguments, **options: run(command, *arguments, check=False, **options)


def test_help_and_version(tmmalloc, source_dir):
    version = re.search(r"\[([\d.]+)\]", (source_dir / "configure.ac").read_text())[1]
    assert tmmalloc("--version").stdout == f"tmmalloc {version}\n"
    assert "run " in tmmalloc("--help").stdout
    options = re.findall(r"^TM_OPTION\((\w+)", (source_dir / "src/options/options.def").read_text(),
                         re.MULTILINE)
    flags = re.findall(r"^  --([\w-]+)", tmmalloc("run", "--help").stdout, re.MULTILINE)
    assert flags == [name.replace("_", "-") for name in options]


def test_runs_the_program_on_the_library(tmmalloc, library):
    result = tmmalloc("run", *MAPS)
    assert str(library.resolve()) in result.stdout
    assert (result.returncode, result.stderr) == (0, "")


def test_arguments_and_input_pass_untouched(tmmalloc):
    result = tmmalloc("run", "--", "sh", "-c", 'cat; printf "[%s]" "$@"', "sh", "--stats", "",
                      "$(x) *", input="in")
    assert (result.stdout, result.stderr) == ("in[--stats][][$(x) *]", "")


def test_exit_status_and_signals_are_the_programs_own(tmmalloc):
    assert tmmalloc("run", "sh", "-c", "exit 42").returncode == 42
    assert tmmalloc("run", "sh", "-c", "kill -TERM $$").returncode == -signal.SIGTERM
    assert tmmalloc("run", "sh", "-c", "echo $PPID").stdout == f"{os.getpid()}\n"


def test_flags_become_variables(tmmalloc):
    result = tmmalloc("run", "--purge-delay=2s", "--thread_cache=1.5 MB", "--huge-pages", "env",
                      env={"TMMALLOC_PURGE_DELAY": "1", "TMMALLOC_LIMIT": "1G"})
    assert sorted(re.findall("^TMMALLOC_.*", result.stdout, re.MULTILINE)) == [
        "TMMALLOC_HUGE_PAGES=1", "TMMALLOC_LIMIT=1G", "TMMALLOC_PURGE_DELAY=2s",
        "TMMALLOC_THREAD_CACHE=1.5 MB"]


def test_keeps_an_existing_preload(tmmalloc, library):
    result = tmmalloc("run", "printenv", "LD_PRELOAD", env={"LD_PRELOAD": "libm.so.6"})
    assert result.stdout == f"{library.resolve()}:libm.so.6\n"


@pytest.mark.parametrize("arguments, status, message", [
    (["walk"], 2, "walk: no such command"),
    (["run"], 2, "no program to run"),
    (["run", "--stats", "--"], 2, "no program to run"),
    (["run", "--sats", "echo"], 2, "--sats: no such option"),
    (["run", "-", "echo"], 2, "-: no such option"),
    (["run", "--limit", "echo"], 2, "--limit needs a value"),
    (["run", "--profile", "/bin/echo", "hello"], 2, "--profile needs a value"),
    (["run", "--limit=0", "echo"], 2, "--limit: expected a size that a program can run in"),
    (["run", "--reserve=1.000", "echo"], 2, "--reserve: expected a size such as"),
    (["run", "--limit=a\nlot", "echo"], 2, "--limit: expected a size such as"),
    (["run", "--stats=maybe", "echo"], 2, "--stats: expected 1, on,"),
    (["run", "no-such-program"], 127, "cannot run no-such-program: No such file"),
    (["run", "/"], 126, "cannot run /: Permission denied"),
])
def test_mistakes_get_one_line(tmmalloc, arguments, status, message):
    result = tmmalloc(*arguments)
    [line] = result.stderr.splitlines()
    assert line.startswith(f"tmmalloc: {message}")
    assert (result.returncode, result.stdout) == (status, "")


@pytest.mark.parametrize("flag", ["-static", "-static-pie"])
def test_says_that_a_static_program_cannot_be_preloaded(tmmalloc, compile_program, tmp_path, flag):
    (tmp_path / "seven.c").write_text("int main(void) { return 7; }\n")
    program = compile_program(tmp_path / "seven.c", flag, link=())
    script = tmp_path / "script"
    script.write_text(f"#! {program} -x\n")
    script.chmod(0o755)
    for name in (program, program.name, script):
        result = tmmalloc("run", name, env={"PATH": f"/nowhere:{program.parent}"})
        assert f"{program} is statically linked" in result.stderr
        assert result.returncode == 7


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make a program setuid to another user")
@pytest.mark.parametrize("owner, mode, message", [
    (65534, 0o4755, "is setuid, so it cannot be preloaded"),
    (65534, 0o2755, "is setgid, so it cannot be preloaded"),
    (0, 0o4755, "is setuid: it is preloaded for you"),
])
def test_says_that_a_setuid_program_cannot_be_preloaded(tmmalloc, tmp_path, owner, mode, message):
    program = shutil.copy(shutil.which("true"), tmp_path)
    os.chown(program, owner, owner)
    os.chmod(program, mode)
    assert message in tmmalloc("run", program).stderr


def test_finds_its_files_in_a_moved_prefix(run, build_dir, tmp_path):
    run("make", "-C", build_dir, "install", f"DESTDIR={tmp_path}/staged", env={"MAKEFLAGS": ""})
    [command] = (tmp_path / "staged").rglob("bin/tmmalloc")
    prefix = command.parent.parent
    link = tmp_path / "link"
    for name in ("moved", "with a space"):
        prefix = prefix.rename(tmp_path / name)
        link.unlink(missing_ok=True)
        link.symlink_to(prefix / "bin/tmmalloc")
        assert f"{prefix}/lib" in run(link, "run", *MAPS).stdout
        assert "usage: tmmalloc compare" in run(link, "compare", "--help").stdout

    prefix = prefix.rename(tmp_path / "with:colon")
    result = run(prefix / "bin/tmmalloc", "run", "true", check=False)
    assert result.returncode == 125 and "colon" in result.stderr


def test_stats_come_from_a_program_that_closes_stderr(tmmalloc):
    result = tmmalloc("run", "--stats", "sort", input="b\na\n")
    assert result.stdout == "a\nb\n" and result.stderr.startswith("tmmalloc:")


def test_a_value_may_follow_after_a_space(tmmalloc):
    result = tmmalloc("run", "--top", "3", "--profile", "~/x\r", "--program", "sh", "env",
                      env={"HOME": "/home"})
    assert sorted(re.findall("^TMMALLOC_.*", result.stdout, re.MULTILINE)) == [
        "TMMALLOC_PROFILE=/home/x", "TMMALLOC_PROGRAM=sh", "TMMALLOC_TOP=3"]


@pytest.mark.parametrize("value, files", [("heap\r", ["heap"]), ("off", []), ("0", []), ("-", [])])
def test_a_file_gets_only_a_name_that_is_meant(value, files, run, tmp_path):
    result = run("true", preload=True, env={"TMMALLOC_PROFILE": value}, cwd=tmp_path)
    assert os.listdir(tmp_path) == files
    assert ("expected a file's name" in result.stderr) == (value == "-")


def test_the_dynamic_linker_is_not_called_static(tmmalloc, run, library):
    cat = shutil.which("cat")
    linker = re.search(r"interpreter: (.*)\]", run("readelf", "-l", cat).stdout)[1]
    result = tmmalloc("run", linker, cat, "/proc/self/maps")
    assert str(library.resolve()) in result.stdout and result.stderr == ""


@pytest.mark.parametrize("limit, options, message", [
    ("-v 200000", ["--reserve=256M"], "cannot map a reserve of 256 MiB: raise the limit"),
    ("-v 200000", ["--headroom=256M"], "cannot map headroom of 256 MiB: raise the limit"),
    ("-c 0", ["--reserve=100T"], "cannot have a reserve of 104857600 MiB: only "),
    ("-c 0", ["--reserve=4K"], "a reserve of 4096 bytes is too small"),
    ("-c 0", ["--headroom=64"], "a headroom of 64 bytes is too small"),
    ("-c 0", ["--headroom=64M", "--limit=10M"], "cannot have headroom of 64 MiB: the option limit"),
])
def test_memory_that_cannot_be_had_stops_the_run(limit, options, message, run, command):
    result = run("sh", "-c", f'ulimit {limit}; exec "$@"', "sh", command, "run", *options, "echo",
                 check=False)
    [line] = result.stderr.splitlines()
    assert line.startswith(f"tmmalloc: {message}")
    assert (result.returncode, result.stdout) == (125, "")


def test_only_the_program_that_is_named_takes_the_reserve(tmmalloc):
    result = tmmalloc("run", "--reserve=64M", "--program=grep", "sh", "-c",
                      "grep VmRSS /proc/$$/status /proc/self/status; :")
    script, program = map(int, re.findall(r"(\d+) kB", result.stdout))
    assert script < 32 << 10 and program > 64 << 10
