"""The libraries as the linkers see them: symbols, headers, and every way to link."""

import os
import re
import shutil
import sys

import pytest

LIBC_SYMBOLS = set("""
    malloc free calloc realloc reallocarray aligned_alloc posix_memalign memalign valloc pvalloc
    malloc_usable_size cfree free_sized free_aligned_sized malloc_trim mallopt mallinfo mallinfo2
    malloc_stats malloc_info __libc_malloc __libc_free __libc_calloc __libc_realloc __libc_memalign
    __libc_valloc __libc_pvalloc __libc_mallopt __libc_mallinfo""".split())


@pytest.fixture
def exports(run):
    def exports(library):
        listing = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", library).stdout
        return {name for name in listing.split() if not name.startswith("TMMALLOC_")}

    return exports


def test_core_exports_only_versioned_tm_symbols(exports, core_library):
    names = exports(core_library)
    assert "tm_malloc@@TMMALLOC_0.1" in names
    assert [name for name in names if not re.fullmatch(r"tm_\w+@@TMMALLOC_[\d.]+", name)] == []


def test_interposer_adds_only_allocation_symbols(exports, library, core_library):
    assert exports(core_library) <= exports(library)
    added = exports(library) - exports(core_library)
    assert {name for name in added if not re.match("_Z(nw|na|dl|da)", name)} == LIBC_SYMBOLS


def test_archives_define_no_stray_names(run, build_dir):
    names = run("nm", "--extern-only", "--defined-only", "--format=just-symbols",
                build_dir / "libtmmalloc.a").stdout.split()
    ours = r"tm_|_Z(nw|na|dl|da)|DW\.ref\.|__x86\.|.*\.o:|\w+\.c\.[0-9a-f]{8}$"  # -flto -g
    assert {name for name in names if not re.match(ours, name)} == LIBC_SYMBOLS


@pytest.mark.parametrize("name", ["libtmmalloc.so", "libtmmalloc_core.so"])
def test_needs_only_libc_and_a_few_words_a_thread(run, build_dir, name):
    elf = run("readelf", "--wide", "--dynamic", "--segments", build_dir / ".libs" / name).stdout
    needed = re.findall(r"\(NEEDED\).*\[(.*)\]", elf)
    assert [lib for lib in needed if not lib.startswith("ld-")] == ["libc.so.6"]
    assert f"[{name}.0]" in elf
    [tls] = [line.split() for line in elf.splitlines() if line.split()[:1] == ["TLS"]]
    assert int(tls[5], 16) <= 384


BOTH = ("tmmalloc", "tmmalloc_core")


@pytest.mark.parametrize("link, static, flags", [
    (["tmmalloc"], False, []),
    (["tmmalloc"], False, ["-no-pie", "-fno-pie"]),
    (["tmmalloc"], True, []),
    (["tmmalloc"], True, ["-static"]),
    (BOTH, False, ["-Wl,--no-as-needed"]),
    (BOTH[::-1], False, ["-Wl,--no-as-needed"]),
    (BOTH, True, ["-static"]),
    (BOTH[::-1], True, ["-static"]),
], ids=str)
def test_one_heap_however_linked(compile_program, run, link, static, flags):
    program = compile_program("drop_in/linked.c", *flags, link=link, static=static)
    result = run(program, env={"TMMALLOC_LIMIT": "64M", "TMMALLOC_TYPO": 1, "TMMALLOC_STATS": 1})
    assert result.stdout == "plain refused\n"
    assert result.stderr.count("TMMALLOC_TYPO") == 1
    # One summary at the refusal, and one at exit.
    assert result.stderr.count("the limit refused") == 1 and result.stderr.count("]: peak ") == 2


def test_one_heap_when_preloaded_over_core(compile_program, run):
    program = compile_program("drop_in/linked.c", link=["tmmalloc_core"])
    assert run(program, preload=True).stdout == "plain granted\n"


@pytest.mark.parametrize("source", ["operators.cc", "replaced.cc"])
@pytest.mark.parametrize("static, flags", [
    (False, ["-Wl,--as-needed"]), (False, ["-static-libstdc++"]), (True, ["-static"])], ids=str)
def test_cxx_operators_linked(compile_program, run, source, static, flags):
    run(compile_program(f"drop_in/{source}", "-std=c++17", *flags, static=static))


LINKED_IN = ("-std=c++17", "-static-libstdc++", "-static-libgcc")


@pytest.mark.parametrize("caught", ["std::bad_alloc", "std::exception"])
@pytest.mark.parametrize("flags, static", [
    ([], False), (["-no-pie", "-fno-pie"], False), (["-Wl,--gc-sections", "-s"], False), ([], True),
], ids=str)
def test_new_throws_with_the_runtime_linked_in(compile_program, run, caught, flags, static):
    run(compile_program("drop_in/static_runtime.cc", *LINKED_IN, f"-DCAUGHT={caught}", *flags,
                        static=static))


def test_new_throws_in_plugins_that_each_have_a_runtime(compile_program, run):
    plugins = [compile_program("drop_in/static_runtime.cc", *flags, "-shared", "-fPIC", link=())
               for flags in (LINKED_IN, [*LINKED_IN, "-DCAUGHT=std::exception"], LINKED_IN[:1])]
    run(sys.executable, "-c", "import ctypes, sys\n"
        "for plugin in [*map(ctypes.CDLL, sys.argv[1:])]: plugin.fail_to_allocate()", *plugins,
        preload=True)


def test_cxx_operators_preloaded(compile_program, run):
    run(compile_program("drop_in/operators.cc", "-std=c++17", "-fPIC", link=()), preload=True)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make a program setuid to another user")
def test_setuid_programs_ignore_options(compile_program, run, tmp_path):
    program = shutil.copy(compile_program("drop_in/linked.c", static=True), tmp_path)
    os.chown(program, 65534, -1)
    os.chmod(program, 0o4755)
    result = run(program, env={"TMMALLOC_LIMIT": "64M", "TMMALLOC_TYPO": 1})
    if result.stdout.startswith("plain"):
        pytest.skip("this system ignores the setuid bit here")
    assert (result.stdout, result.stderr) == ("setuid granted\n", "")


@pytest.mark.parametrize("compiler", ["gcc -xc -std=c11", "g++ -xc++ -std=c++11",
                                      "g++ -xc++ -std=c++17"])
def test_each_header_stands_alone(run, source_dir, compiler):
    headers = [header for header in sorted((source_dir / "include").rglob("*.h"))
               if ("cxx" in (header.stem, header.parent.name)) == compiler.endswith("c++17")]
    assert headers
    for header in headers:
        run(*compiler.split(), "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-fsyntax-only",
            f"-I{source_dir}/include", "-", input=f'#include "{header}"\n' * 2 + "int nonempty;\n")
