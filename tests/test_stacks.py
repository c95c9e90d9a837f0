"""Call stacks name the right function, file and line, or none."""

import json
import re
import shutil

import pytest

LINES = """#include <stdlib.h>
void *volatile kept;
static inline __attribute__((always_inline)) void inner(void) {
    kept = malloc(77);
}
__attribute__((noinline)) static void hidden(void) {
    inner();
    kept = 0;
}
__attribute__((noinline)) void exported(void) { hidden(); kept = 0; }
int main(void) { exported(); }
"""
PLUGIN = """#include <stdlib.h>
int NAME(void) { void *volatile lost = malloc(SIZE); return !lost; }
"""
HOST = """#include <dlfcn.h>
#include <stdio.h>
int main(int argc, char **argv) {
    for (int i = 1; i < argc; i += 3) {
        rename(argv[i], argv[i + 1]);
        void *plugin = dlopen(argv[i + 1], RTLD_NOW);
        ((int (*)(void))dlsym(plugin, argv[i + 2]))();
        dlclose(plugin);
    }
}
"""


@pytest.fixture
def build(compile_program, tmp_path):
    def build(name, text, *flags):
        (tmp_path / name).write_text(text)
        return compile_program(tmp_path / name, *flags, link=[])

    return build


@pytest.fixture
def stacks(command, run, tmp_path):
    """The leaks' frames by their bytes, without folders and addresses."""
    def stacks(*arguments, **env):
        report = run(command, "run", "--leaks", *arguments, env=env, cwd=tmp_path).stderr
        report = re.sub(r"\.?/[^ ]*/|\+0x\w+", "", report)
        sites = re.findall(r"(\d+) bytes .* allocated at\n((?:tmmalloc:(?:    | \w).*\n)*)", report)
        return {int(size): re.findall(r"tmmalloc: +(.*)", frames) for size, frames in sites}

    return stacks


WITH_LINES = ["inner (lines.c:4, inlined)", "hidden (lines.c:7, lines)",
              "exported (lines.c:10, lines)", "main (lines.c:11, lines)"]


def test_lines_and_inlined_functions(build, stacks, tmp_path):
    assert stacks("--profile=profile", build("lines.c", LINES))[77] == WITH_LINES
    [symbol] = re.findall(r'# symbol (.*"inner".*)', (tmp_path / "profile").read_text())
    assert json.loads(symbol)[1::3] == [
        "hidden", [["inner", f"{tmp_path}/lines.c:4"], ["hidden", f"{tmp_path}/lines.c:7"]]]


def test_a_separate_debug_file_is_found(build, stacks, run):
    program = build("lines.c", LINES)
    run("objcopy", "--only-keep-debug", program, f"{program}.debug")
    run("objcopy", "--strip-all", f"--add-gnu-debuglink={program}.debug", program)
    assert stacks(program)[77] == WITH_LINES


@pytest.mark.skipif(not shutil.which("valgrind"), reason="needs libc6-dbg, which valgrind brings")
def test_a_debug_file_is_found_by_build_id(build, stacks):
    copy = build("copy.c", '#include <string.h>\nint main(void) { return !strdup("four"); }')
    assert re.fullmatch(r"\w*strdup \(strdup.c:\d+, libc.so.6\)", stacks(copy)[5][0])


@pytest.mark.parametrize("flags, names", [(["-g0"], ["hidden", "exported", "main"]),
                                          (["-s", "-rdynamic"], ["?", "exported", "main"])])
def test_without_lines_no_name_is_guessed(flags, names, build, stacks):
    assert stacks(build("lines.c", LINES, *flags))[77] == [f"{name} (lines)" for name in names]


def test_without_binutils_exported_names_remain(build, stacks):
    *frames, advice = stacks(build("lines.c", LINES, "-rdynamic"), PATH="/nowhere")[77]
    assert frames == ["? (lines)", "exported (lines)", "main (lines)"]
    assert "install binutils" in advice


def test_rusts_names_are_demangled(build, stacks):
    source = LINES.replace("void exported(void) {", 'void exported(void) __asm__("'
                           '_RNvNtCs1234_5audio5mixer4fill"); __attribute__((noinline)) '
                           "void exported(void) {")
    assert stacks(build("lines.c", source, "-g0"))[77][1] == "audio::mixer::fill (lines)"


@pytest.fixture
def host(build):
    plugins = [build(f"{name}.c", PLUGIN, "-shared", "-fPIC", f"-DNAME={name}", f"-DSIZE={size}")
               for name, size in [("one", 11), ("two", 22)]]
    return build("host.c", HOST), *plugins


def test_a_plugin_that_took_anothers_place_is_not_blamed_for_it(host, stacks, tmp_path):
    program, one, two = host
    found = stacks("--profile=profile", program, one, one, "one", two, two, "two")
    assert (found[11][0], found[22][0]) == ("one (one.c:2, one)", "two (two.c:2, two)")
    profile = (tmp_path / "profile").read_text()
    for name, size in ("one", 11), ("two", 22):
        address = re.search(rf"1: {size} \[1: {size}\] @ (\w+)", profile)[1]
        assert f'# symbol ["{address}","{name}"' in profile


def test_nor_is_its_rebuilt_self(host, stacks):
    program, one, two = host
    found = stacks(program, one, "./plugin", "one", two, "./plugin", "two")
    assert (found[11][0], found[22][0]) == ("? (plugin)", "two (two.c:2, plugin)")


def test_the_standard_library_and_its_templates_are_kept_short(build, stacks):
    program = build("maps.cc", """#include <map>
        #include <string>
        using Table = std::map<std::string, std::map<std::string, int>>;
        __attribute__((noinline)) void fill(Table &table) { table["key"]; }
        int main() { fill(*new Table); }""", "-O2")
    *library, own, _ = stacks(program)[112]
    assert own == "fill(std::map<...>&) (maps.cc:4, maps)"
    assert len(library) <= 3 and all("<...>" in frame for frame in library)


@pytest.mark.skipif(not shutil.which("eu-addr2line"), reason="needs elfutils")
def test_a_header_is_not_taken_for_the_main_file(build, stacks, tmp_path):
    (tmp_path / "make.h").write_text("#include <stdlib.h>\nvoid *make(void) { return malloc(3); }")
    program = build("user.c", '#include "make.h"\nint main(void) { return !make(); }', "-O0")
    assert stacks(program)[3] == ["make (make.h:2, user)", "main (user.c:2, user)"]


def test_an_inlined_static_function_of_cxx_keeps_its_name(build, stacks):
    assert stacks(build("lines.cc", LINES))[77][0] == "inner (lines.cc:4, inlined)"
