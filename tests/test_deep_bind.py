"""A plug-in opened with RTLD_DEEPBIND shares the heap, and all else about loading it is as ever."""

import re
import shutil

import pytest

from test_drop_in import PROGRAMS, SKIPPED, names
from test_linking import LIBC_SYMBOLS

SHARED = ("-shared", "-fPIC")
SHARES = "a_plugin_shares_the_heap"


@pytest.fixture(scope="module")
def folder(compile_program, tmp_path_factory):
    """The opener, and below it the plug-in and its dependency, each found by a RUNPATH."""
    folder = tmp_path_factory.mktemp("deep")
    (folder / "plugins/needed").mkdir(parents=True)
    for source, place, *flags in [
            ("dependency.c", "plugins/needed"),
            ("plugin.cc", "plugins", "-std=c++17", f"-L{folder}/plugins/needed", "-ldependency",
             "-Wl,-rpath,$ORIGIN/needed"),
            ("opener.c", ".", "-Wl,--enable-new-dtags,-rpath,$ORIGIN/plugins"),
            ("tracer.c", ".")]:
        built = compile_program(PROGRAMS / "deep" / source, *SHARED, *flags, link=())
        shutil.copy(built, folder / place / f"lib{built.name}.so")
    return folder


@pytest.fixture
def host(compile_program, run, folder, library):
    def host(*arguments, flags=(), link=(), static=False, launcher=(), env=None):
        program = compile_program(PROGRAMS / "deep/host.c", "-rdynamic", f"-L{folder}", "-lopener",
                                  f"-Wl,-rpath,{folder}", *flags, link=link, static=static)
        env = {"PLUGIN": folder / "plugins/libplugin.so", "LIBRARY": library, **(env or {})}
        result = run(*launcher, program, *arguments, preload=not link, env=env, check=False)
        if result.returncode == SKIPPED:
            pytest.skip(result.stderr.strip())
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.split()

    return host


@pytest.mark.parametrize("case", [case for case in names("CASE", "deep/host.c")
                                  if not case.startswith(("say_", "list_"))])
def test_case(host, case):
    host(case)


@pytest.mark.parametrize("link, static, flags", [
    (["tmmalloc"], False, []),
    (["tmmalloc"], False, ["-no-pie", "-fno-pie"]),
    (["tmmalloc"], True, []),
    (["tmmalloc"], True, ["-no-pie", "-fno-pie"]),
    (["tmmalloc_core", "tmmalloc"], False, ["-Wl,--no-as-needed"]),
], ids=str)
def test_however_the_host_is_linked(host, link, static, flags):
    how = {"link": link, "static": static, "flags": flags}
    host(SHARES, **how)
    assert host("say_whose_malloc", env={"TMMALLOC_DEEP_BIND": "off"}, **how) == ["glibc"]


def test_from_a_constructor_that_runs_before_the_librarys(host):
    host(SHARES, env={"OPEN_EARLY": 1})


@pytest.mark.parametrize("early", [{}, {"OPEN_EARLY": 1}], ids=["late", "early"])
def test_behind_a_wrapper_of_calloc(host, folder, library, early):
    host(SHARES, env={"LD_PRELOAD": f"{folder}/libtracer.so {library}", **early})


def test_with_the_loader_run_as_a_program(host, run):
    [loader] = re.findall(r"interpreter: (.*)\]", run("readelf", "-l", "/bin/sh").stdout)
    host(SHARES, launcher=[loader])


def test_only_the_allocation_symbols_change(host, run):
    [libc] = re.findall(r"=> (\S+/libc\.so\.6)", run("ldd", "/bin/sh").stdout)
    defined = set(re.findall(r"(\w+)@", run("nm", "--dynamic", "--defined-only", libc).stdout))
    assert set(host("list_the_changes_to_libc")) == LIBC_SYMBOLS & defined


def test_the_switch(host):
    assert host("say_whose_malloc") == ["tmmalloc"]
    assert host("say_whose_malloc", env={"TMMALLOC_DEEP_BIND": "off"}) == ["glibc"]


def test_a_refusal_leaves_the_plugin_on_glibc(host):
    assert host("say_whose_malloc_if_refused") == ["glibc"]


def test_a_library_that_is_not_the_programs_malloc_changes_nothing(host):
    assert host("say_whose_malloc_after_a_late_load", "glibc", env={"LD_PRELOAD": ""}) == ["glibc"]


@pytest.mark.skipif(not shutil.which("php"), reason="php is not installed")
@pytest.mark.parametrize("zend_alloc", [1, 0], ids=["php's heap", "malloc alone"])
def test_php_with_its_extensions(run, command, zend_alloc):
    script, env = PROGRAMS / "deep/extensions.php", {"USE_ZEND_ALLOC": zend_alloc}
    result = run(command, "run", "--stats", "php", script, env=env)
    assert result.stdout == "10|10|5500|6000|11000|Grusse, shi jie!|text/xml\n"
    assert re.search(r"^tmmalloc: .* peak [1-9]", result.stderr, re.MULTILINE)
