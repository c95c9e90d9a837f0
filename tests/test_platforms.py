"""The library builds, and passes the unit tests and the drop-in cases, on other platforms.

`make check` runs a slice. With TM_TORTURE=1 everything runs, and a missing tool is a failure.
TM_PLATFORM_BUILDS names a folder in which to keep the builds from one run to the next.
"""

import os
import re
import resource
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

import pytest

from test_drop_in import MISUSE, PROGRAMS, SKIPPED, names

TORTURE = os.environ.get("TM_TORTURE") == "1"
TESTS = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Toolchain:
    name: str
    compiler: str
    host: str = ""
    has_cmocka: bool = False
    test_flags: str = ""


@dataclass(frozen=True)
class Platform:
    toolchain: Toolchain
    emulator: str = ""


def cross(processor):
    host = f"{processor}-linux-gnu"
    return Toolchain(processor, f"{host}-gcc", host)


# musl-gcc leaves out the kernel's headers, which the tests need for seccomp.
KERNEL_HEADERS = f"-idirafter /usr/include -idirafter /usr/include/{os.uname().machine}-linux-gnu"


def qemu(processor, host):
    """Without the path, the loader could pair up with another libc that the system has."""
    return f"qemu-{processor} -L /usr/{host}-linux-gnu -E LD_LIBRARY_PATH=/usr/{host}-linux-gnu/lib"


PLATFORMS = {
    "clang": Platform(Toolchain("clang", "clang", has_cmocka=True)),
    "musl": Platform(Toolchain("musl", "musl-gcc", test_flags=KERNEL_HEADERS)),
    "i686": Platform(cross("i686"), qemu("i386", "i686")),
    "aarch64_4k": Platform(cross("aarch64"), qemu("aarch64", "aarch64")),
    "aarch64_64k": Platform(cross("aarch64"), qemu("aarch64", "aarch64") + " -p 65536"),
}

EMULATED = "i686|aarch64"

# Platforms (a pattern), cases, and why those are not run there.
LEFT_OUT = [
    ("musl", """the_real_time_recipe_prevents_page_faults mallopt_sets_the_mapping_threshold
     a_trim_threshold_lets_memory_go_back_again""",
     "musl has no mallopt"),
    ("musl", "six_system_calls_are_enough madvise_may_be_refused",
     "musl calls get_robust_list for the process's first robust mutex"),
    (EMULATED, """most_of_a_small_limit_is_usable most_of_a_larger_limit_is_usable
     a_new_thread_gets_enomem_at_the_limit""", "qemu-user ignores a limit on address space"),
    (EMULATED, """memory_stays_flat thread_destructors_leak_nothing mlockall_locks_little
     a_first_call_from_the_last_destructor_leaks_nothing a_core_dump_follows_the_memory_in_use
     many_large_blocks_need_few_mappings idle_threads_share_huge_pages
     the_real_time_recipe_prevents_page_faults""", "the process's figures include qemu's own"),
    (EMULATED, """the_background_thread_survives_fork the_child_of_a_busy_parent_works
     the_thread_that_forked_may_end_first""",
     "qemu 7.2 aborts when the child of a process with threads starts one"),
    (EMULATED, "an_urgent_thread_never_waits_for_a_preempted_one", "qemu's own locks wait"),
    ("i686", """others_go_on_while_threads_are_stopped others_go_on_in_a_reserve
     a_child_goes_on_without_the_threads_that_it_lost stopped_threads_block_nobody""",
     "after a signal handler, qemu-i386 7.2 gives a thread the newest thread's thread-local data"),
    ("i686", "any_power_of_two_aligns",
     "a known failure: qemu scatters the page map's leaves, and no gap of 256 MiB is left"),
    ("aarch64_64k", "trim_returns_pages_between_large_blocks", "its bound is for small pages"),
    ("aarch64_64k", "a_huge_block_grows_without_a_copy", "mincore sees the host's small pages"),
]

UNIT_TESTS = sorted(source.stem for source in TESTS.glob("unit/test_*.c"))
CASES = [(source, case) for source in ("arguments.c", "threads.c", "limits.c")
         for case in names("CASE", source)]

if not TORTURE:
    PLATFORMS = {"musl": PLATFORMS["musl"]}
    UNIT_TESTS = ["test_parts"]
    CASES = [(source, case) for source, case in CASES
             if re.search("align|fork|errno|smallest_stack", case)]


def left_out(platform_name):
    return {case: reason for pattern, cases, reason in LEFT_OUT
            if re.match(pattern, platform_name) for case in cases.split()}


class Build:
    """One toolchain's build folder. Programs are made when they are first asked for."""

    def __init__(self, toolchain, folder, run):
        self.toolchain, self.folder, self.run = toolchain, folder, run
        self.library = folder / ".libs/libtmmalloc.so"
        self.programs = {}
        if not (folder / "Makefile").exists():
            self.configure()
        self.make("all", "CFLAGS=-O2 -Werror")

    def configure(self):
        toolchain = self.toolchain
        self.folder.mkdir(parents=True, exist_ok=True)
        self.run(os.path.relpath(TESTS.parent / "configure", self.folder), "-q", "CFLAGS=-O2",
                 f"CC={toolchain.compiler}", f"--host={toolchain.host}", cwd=self.folder)
        if not toolchain.has_cmocka:  # The stand-in is all in its header.
            self.run("ar", "cr", self.folder / "libcmocka.a")

    def make(self, *arguments):
        self.run("make", "-s", f"-j{len(os.sched_getaffinity(0))}", *arguments, cwd=self.folder,
                 env={"MAKEFLAGS": ""})

    def unit_test(self, name):
        stand_in = "" if self.toolchain.has_cmocka else f"-I{TESTS}/platforms"
        self.make(f"tests/unit/{name}", "LIBS=-L.",
                  f"CPPFLAGS=-DON_GUEST_PLATFORM=1 {stand_in} {self.toolchain.test_flags}")
        return self.folder / "tests/unit" / name

    def drop_in(self, source):
        if source not in self.programs:
            program = self.folder / Path(source).stem
            self.run(self.toolchain.compiler, *self.toolchain.test_flags.split(), "-fno-builtin",
                     "-O0" if source == "misuse.c" else "-O1", "-pthread", "-rdynamic",
                     "-D_GNU_SOURCE", PROGRAMS / source, "-o", program)
            self.programs[source] = program
        return self.programs[source]


@pytest.fixture(scope="session")
def builds(run, tmp_path_factory):
    root = Path(os.environ.get("TM_PLATFORM_BUILDS") or tmp_path_factory.mktemp("platforms"))
    made = {}

    def build_for(toolchain):
        if toolchain not in made:
            made[toolchain] = Build(toolchain, root.resolve() / toolchain.name, run)
        return made[toolchain]

    return build_for


@pytest.fixture(scope="module", params=PLATFORMS)
def name(request):
    platform = PLATFORMS[request.param]
    obstacles = [f"{tool} is not installed" for tool in
                 [platform.toolchain.compiler, *platform.emulator.split()[:1]]
                 if not shutil.which(tool)]
    if (TESTS.parent / "config.status").exists():
        obstacles.append("the source tree is configured, which rules out other builds")
    if obstacles:
        (pytest.fail if TORTURE else pytest.skip)(obstacles[0])
    return request.param


@pytest.fixture(scope="module")
def build(name, builds):
    return builds(PLATFORMS[name].toolchain)


@pytest.fixture
def launch(name, build, run):
    platform = PLATFORMS[name]

    def launch(*argv, preload=False, env=None):
        env = dict(env or {})
        if preload and platform.emulator:
            env["QEMU_SET_ENV"] = f"LD_PRELOAD={build.library}"
        elif preload:
            env["LD_PRELOAD"] = build.library
        return run(*platform.emulator.split(), *argv, env=env, check=False,
                   preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CORE, (0, 0)))

    return launch


@pytest.mark.parametrize("program", UNIT_TESTS)
def test_unit(name, build, launch, program):
    result = launch(build.unit_test(program),
                    env={"CMOCKA_MESSAGE_OUTPUT": "TAP", "TM_LEFT_OUT": " ".join(left_out(name))})
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search("^ok 1 ", result.stdout, re.MULTILINE)


@pytest.mark.parametrize("source, case", CASES)
def test_drop_in(name, build, launch, source, case):
    if case in left_out(name):
        pytest.skip(left_out(name)[case])
    result = launch(build.drop_in(source), case, preload=True)
    if result.returncode == SKIPPED:
        pytest.skip(result.stderr.strip())
    assert (result.returncode, result.stderr) == (0, "")


def test_a_deep_bound_plugin_frees_a_block_of_ours(name, build, launch, run, tmp_path):
    """On AArch64, libc's symbol table shares its pages with code. musl has no deep binding."""
    has_flag = name != "musl"
    compile_ = [build.toolchain.compiler, "-D_GNU_SOURCE", "-fno-builtin", "-rdynamic", "-pthread",
                *["-DRTLD_DEEPBIND=0"] * (not has_flag)]
    run(*compile_, "-shared", "-fPIC", PROGRAMS / "deep/dependency.c", "-o", "libplugin.so",
        cwd=tmp_path)
    run(*compile_, PROGRAMS / "deep/opener.c", "-xc", "-", f"-Wl,-rpath,{tmp_path}", cwd=tmp_path,
        input="int main(void) { return 0; }")
    for switch, works in ("on", True), ("off", not has_flag):
        result = launch(tmp_path / "a.out", preload=True,
                        env={"OPEN_EARLY": 1, "TMMALLOC_DEEP_BIND": switch})
        assert (result.returncode == 0) == works, result.stderr


@pytest.mark.parametrize("fault, words, blocks", MISUSE, ids=[fault for fault, *_ in MISUSE])
def test_misuse(build, launch, fault, words, blocks):
    for size, warm_up in blocks:
        result = launch(build.drop_in("misuse.c"), fault, size, warm_up, preload=True)
        assert result.returncode == -signal.SIGABRT and words in result.stderr, (size, warm_up)
