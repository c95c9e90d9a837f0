"""Fixtures for the tests that drive whole processes."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

SOURCE_DIR = Path(__file__).resolve().parent.parent
TIMEOUT_SECONDS = 300

# A shell starts a background job with SIGINT ignored, which the tests' programs would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def source_dir():
    return SOURCE_DIR


@pytest.fixture(scope="session")
def build_dir():
    """Where `make` was run: $TM_BUILD_DIR, or build/."""
    return Path(os.environ.get("TM_BUILD_DIR", SOURCE_DIR / "build")).resolve()


@pytest.fixture(scope="session")
def library(build_dir):
    return build_dir / ".libs/libtmmalloc.so"


@pytest.fixture(scope="session")
def core_library(build_dir):
    return build_dir / ".libs/libtmmalloc_core.so"


@pytest.fixture(scope="session")
def command(build_dir):
    """The `tmmalloc` command."""
    return build_dir / "tmmalloc"


@pytest.fixture(scope="session")
def run(library):
    """run(program, *arguments, preload=False, env={}, check=True) gives a CompletedProcess.

    Output is captured as text. The caller's own TMMALLOC_* variables do not reach the program.
    """
    inherited = {name: value for name, value in os.environ.items()
                 if not name.startswith("TMMALLOC_") and name != "LD_PRELOAD"}

    def run(*argv, preload=False, env=None, check=True, timeout=TIMEOUT_SECONDS, **options):
        env = {**inherited, **({"LD_PRELOAD": library} if preload else {}), **(env or {})}
        result = subprocess.run(
            [str(word) for word in argv], env={name: str(value) for name, value in env.items()},
            capture_output=True, text=True, errors="replace", timeout=timeout, **options)
        if check and result.returncode != 0:
            pytest.fail(f"{' '.join(result.args)} ended with status {result.returncode}\n"
                        f"{result.stdout[-4000:]}{result.stderr[-4000:]}", pytrace=False)
        return result

    return run


@pytest.fixture(scope="session")
def compile_program(build_dir, run, tmp_path_factory):
    """compile_program(source, *flags, link=["tmmalloc"], static=False) gives the program's path.

    source is a C or C++ (.cc) file, absolute or relative to tests/. link names our libraries in
    link order, and static chooses their archives. The same request is compiled only once.
    """
    built = {}

    def compile_program(source, *flags, link=("tmmalloc",), static=False):
        source = SOURCE_DIR / "tests" / source
        key = (source, flags, tuple(link), static)
        if key not in built:
            compiler = (os.environ.get("CXX", "g++") if source.suffix == ".cc"
                        else os.environ.get("CC", "gcc"))
            shared_dir = build_dir / ".libs"
            search = ([f"-L{build_dir}"] if static or not link
                      else [f"-L{shared_dir}", f"-Wl,-rpath,{shared_dir}"])
            program = tmp_path_factory.mktemp("program") / source.stem
            run(*compiler.split(), "-O1", "-g", "-Wall", "-Wextra", "-fno-builtin", "-pthread",
                "-D_GNU_SOURCE", f"-I{SOURCE_DIR}/include", source, *flags, "-o", program,
                *search, *(f"-l{name}" for name in link))
            built[key] = program
        return built[key]

    return compile_program


def pytest_unconfigure(config):
    """End with the line that `./bootstrap check` adds up."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and reporter.stats:
        def count(*outcomes):
            return sum(len(reporter.stats.get(outcome, ())) for outcome in outcomes)

        print(f"programs: {count('passed')} passed, {count('failed', 'error')} failed, "
              f"{count('skipped', 'xfailed')} skipped")
