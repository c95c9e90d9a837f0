"""An installed copy works, from the command to every way of linking, and so do the recipes.

Each test runs on this build, installed into a DESTDIR. With TM_TORTURE=1 it also runs on copies
built from the tarball, from a clone and as Debian packages, whose sources are then deleted.
"""

import os
import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

SOURCE_DIR = Path(__file__).resolve().parent.parent
PROGRAMS = SOURCE_DIR / "tests/install"
RECIPES = SOURCE_DIR / "contrib/recipes"
VERSION = re.search(r"AC_INIT\(.*\[([\d.]+)\]", (SOURCE_DIR / "configure.ac").read_text())[1]
DOCKERFILE = (RECIPES / "Dockerfile").read_text().replace("\\\n", "")
ON_ITS_OWN = {"MAKEFLAGS": "", "MAKELEVEL": ""}
BUILD_SECONDS = 3600


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@dataclass
class Copy:
    prefix: Path
    lib: Path
    env: dict


def shell(run, script, folder, **env):
    run("sh", "-ec", script, cwd=folder, env=ON_ITS_OWN | env, timeout=BUILD_SECONDS)


def unpack(run, build_dir, work):
    shell(run, 'make dist && mv tmmalloc-*.tar.gz "$WORK"', build_dir, WORK=work)
    shell(run, "tar -xf tmmalloc-*.tar.gz", work)
    return work / f"tmmalloc-{VERSION}"


def from_this_build(run, build_dir, work, root):
    shell(run, 'make install DESTDIR="$ROOT"', build_dir, ROOT=root)


def from_the_tarball(run, build_dir, work, root):
    """Into an unusual prefix, with the autotools out of reach."""
    shell(run, 'mkdir build && cd build && ../configure --prefix="$ROOT" --libdir="$ROOT/lib/64" '
          "&& make -j2 install ACLOCAL=false AUTOCONF=false AUTOMAKE=false",
          unpack(run, build_dir, work), ROOT=root)


def from_a_clone(run, build_dir, work, root):
    """With the commands of the container's recipe."""
    if not (SOURCE_DIR / ".git").exists():
        pytest.skip("this is not a git clone")
    run("git", "clone", SOURCE_DIR.as_uri(), work / "clone")
    shell(run, re.findall("^RUN (.*)", DOCKERFILE, re.MULTILINE)[-1], work / "clone")
    (work / "clone/staged").rename(root)
    assert run("git", "status", "--short", cwd=work / "clone").stdout == "", "see .gitignore"


def from_debian_packages(run, build_dir, work, root):
    """Unpacked, since a test does not install anything into the system."""
    shell(run, "dpkg-buildpackage -us -uc", unpack(run, build_dir, work),
          DEB_BUILD_OPTIONS="nocheck parallel=2")
    for name in "libtmmalloc0", "libtmmalloc-dev", "tmmalloc-tools":
        [package] = work.glob(f"{name}_{VERSION}_*.deb")
        run("dpkg-deb", "--extract", package, root)


ORIGINS = [from_this_build]
if os.environ.get("TM_TORTURE"):
    ORIGINS += [from_the_tarball, from_a_clone, from_debian_packages]


@pytest.fixture(scope="module", params=ORIGINS)
def copy(request, run, build_dir, tmp_path_factory):
    work, root = tmp_path_factory.mktemp("work"), tmp_path_factory.mktemp("copy") / "a root"
    request.param(run, build_dir, work, root)
    shutil.rmtree(work)
    [command], [description] = root.rglob("bin/tmmalloc"), root.rglob("tmmalloc.pc")
    prefix, lib = command.parent.parent, description.parent.parent
    if request.param is not from_the_tarball:
        for file in description.parent.iterdir():
            file.write_text(re.sub("(?m)^prefix=.*", f"prefix={prefix}", file.read_text()))
    return Copy(prefix, lib, {"PKG_CONFIG_LIBDIR": description.parent, "LD_LIBRARY_PATH": lib})


def allocates_on_tmmalloc(run, *argv, env=None):
    summary = run(*argv, env={"TMMALLOC_STATS": 1, **(env or {})}).stderr
    return bool(re.search(r"^tmmalloc: .* peak [1-9]", summary, re.MULTILINE))


def test_the_command_runs_a_program_on_its_own_library(run, copy):
    maps = run(copy.prefix / "bin/tmmalloc", "run", "cat", "/proc/self/maps").stdout
    assert f"{copy.lib}/libtmmalloc.so.0" in maps
    assert allocates_on_tmmalloc(run, copy.prefix / "bin/tmmalloc", "run", "ls")


def test_the_command_reports(run, copy, tmp_path):
    command = copy.prefix / "bin/tmmalloc"
    run(command, "run", "--profile=ls.heap", "--profile-rate=0", "ls", cwd=tmp_path)
    run(command, "report", "ls.heap", cwd=tmp_path)
    assert "<script" in (tmp_path / "tmmalloc-report.html").read_text()


def test_the_command_compares(run, copy, tmp_path):
    prefix = shutil.copytree(copy.prefix, tmp_path / "no_space", symlinks=True)
    table = run(prefix / "bin/tmmalloc", "compare", "--no-peers", "--latency", "--rounds=1",
                "ls", input="").stdout
    rows = re.findall(r"^(\w+) +\d.*\d \S*s$", table, re.MULTILINE)  # to the slowest call
    assert rows == ["glibc", "tmmalloc"]


def test_every_header_and_module_is_installed(copy):
    for source, installed in [("include", "include"),
                              ("contrib/command/tmmalloc_tools", "share/tmmalloc/tmmalloc_tools")]:
        for file in (SOURCE_DIR / source).rglob("*.*"):
            if file.suffix != ".pyc":
                twin = copy.prefix / installed / file.relative_to(SOURCE_DIR / source)
                assert twin.read_bytes() == file.read_bytes()


def test_links_stay_inside_the_prefix(copy):
    links = [file for file in copy.prefix.rglob("*") if file.is_symlink()]
    assert links
    assert all(link.resolve(strict=True).is_relative_to(copy.prefix) for link in links)


def test_a_function_leads_to_its_page(run, copy):
    [page] = copy.prefix.glob("share/man/man3/tm_region_alloc.3*")
    assert "TMMALLOC_REGION(3)" in run("mandoc", page).stdout


@pytest.fixture
def link(run, copy, tmp_path):
    def link(compiler, source, package, static, *more):
        flags = run("pkg-config", "--cflags", "--libs", *["--static"] * static, package,
                    env=copy.env).stdout
        run(*compiler.split(), *["-static"] * static, "-Wl,--as-needed", PROGRAMS / source,
            *shlex.split(flags), *more, "-o", tmp_path / "program")
        return tmp_path / "program"

    return link


@pytest.mark.parametrize("static", [False, True], ids=["shared", "static"])
@pytest.mark.parametrize("package, malloc", [("tmmalloc", "replaced"), ("tmmalloc_core", "beside")])
def test_pkg_config(run, copy, link, package, malloc, static):
    version = run("pkg-config", "--modversion", package, env=copy.env).stdout
    assert version == f"{VERSION}\n"
    program = link("gcc", "aware.c", package, static)
    assert run(program, env=copy.env).stdout == f"{VERSION} {malloc}\n"


@pytest.mark.parametrize("static", [False, True], ids=["shared", "static"])
def test_pkg_config_keeps_the_library_in_a_program_that_names_none_of_it(run, copy, link, static):
    assert allocates_on_tmmalloc(run, link("g++", "unaware.cc", "tmmalloc", static), env=copy.env)


@pytest.mark.parametrize("linker", [pytest.param(name, marks=needs(f"ld.{name}"))
                                    for name in ("bfd", "gold", "lld", "mold")])
def test_each_linker_keeps_the_library_and_no_other(run, copy, link, linker):
    program = link(f"g++ -fuse-ld={linker} -Wl,--gc-sections", "unaware.cc", "tmmalloc", False,
                   "-lresolv")
    assert allocates_on_tmmalloc(run, program, env=copy.env)
    assert "libresolv" not in run("readelf", "--dynamic", program).stdout


def test_pkg_config_gives_only_words_that_every_build_system_knows(run, copy):
    words = shlex.split(run("pkg-config", "--libs", "tmmalloc", env=copy.env).stdout)
    assert words[-1] == "-ltmmalloc" and {word[:2] for word in words} == {"-L", "-l"}


def test_the_archives_hold_only_machine_code(run, copy):
    """What -flto leaves in an object is of use only to the very compiler that wrote it."""
    sections = run("readelf", "--sections", "--wide", *copy.lib.glob("*.a")).stdout
    assert ".text" in sections and ".gnu.lto_" not in sections


def test_a_bare_l_flag_does_not(run, copy, tmp_path):
    """So the test above can fail, and the warning in docs/installing.md is needed."""
    run("g++", "-Wl,--as-needed", PROGRAMS / "unaware.cc", f"-L{copy.lib}", "-ltmmalloc",
        cwd=tmp_path)
    assert not allocates_on_tmmalloc(run, tmp_path / "a.out", env=copy.env)


def check_programs(run, copy, folder):
    for target, malloc in ("tmmalloc", "replaced"), ("core", "beside"):
        for suffix in "", "_static":
            program = folder / f"aware_{target}{suffix}"
            assert run(program).stdout == f"{VERSION} {malloc}\n"
            assert (f"{copy.lib}/libtmmalloc" in run("ldd", program).stdout) == (suffix == "")
    assert allocates_on_tmmalloc(run, folder / "unaware_tmmalloc")
    assert allocates_on_tmmalloc(run, folder / "unaware_tmmalloc_static")


def test_cmake(run, copy, tmp_path):
    run("cmake", "-S", PROGRAMS, "-B", tmp_path,
        f"-DCMAKE_PREFIX_PATH={copy.prefix};{copy.lib}/cmake", env=copy.env)
    run("cmake", "--build", tmp_path, env=ON_ITS_OWN)
    check_programs(run, copy, tmp_path)
    assert allocates_on_tmmalloc(run, tmp_path / "unaware_by_pkg_config")


@pytest.mark.parametrize("request_, found", [
    ("0.0.1", True), (f"{VERSION} EXACT", True), ("0.0.1 EXACT", False), ("99", False),
    ("0.0.1...99", True), (f"0.0.1...{VERSION}", True), (f"{VERSION}...<99", True),
    (f"0.0.1...<{VERSION}", False), ("0.0.1...0.0.9", False), ("98...99", False),
])
def test_cmake_versions(run, copy, tmp_path, request_, found):
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.19)\nproject(user NONE)\n"
        f'find_package(tmmalloc {request_} QUIET PATHS "{copy.lib}/cmake" NO_DEFAULT_PATH)\n'
        'message("found: ${tmmalloc_FOUND}")\n')
    assert run("cmake", "-S", tmp_path, "-B", tmp_path).stderr == f"found: {int(found)}\n"


@needs("meson")
def test_meson(run, copy, tmp_path):
    run("meson", "setup", tmp_path, PROGRAMS, env=copy.env)
    run("meson", "compile", "-C", tmp_path, env=ON_ITS_OWN)
    check_programs(run, copy, tmp_path)


@needs("go")
def test_cgo(run, copy, tmp_path):
    (tmp_path / "prefix").symlink_to(copy.prefix)  # Go takes no space in a library's path
    (tmp_path / "tmmalloc.pc").write_text((copy.lib / "pkgconfig/tmmalloc.pc").read_text().replace(
        str(copy.prefix), str(tmp_path / "prefix")))
    env = copy.env | {"PKG_CONFIG_LIBDIR": tmp_path, "GOCACHE": tmp_path / "cache",
                      "GOTOOLCHAIN": "local", "CGO_ENABLED": 1}
    run("go", "build", "-o", tmp_path / "program", PROGRAMS / "aware.go", env=env, cwd=tmp_path)
    assert run(tmp_path / "program", env=env).stderr == "true\n"


@needs("cargo")
@pytest.mark.parametrize("features", ["", "static"])
def test_the_rust_crate(run, copy, tmp_path, features):
    crate = shutil.copytree(SOURCE_DIR / "contrib/rust", tmp_path / "crate",
                            ignore=shutil.ignore_patterns("target", "Cargo.lock"))
    crate.chmod(0o755)
    env = copy.env | {"RUSTFLAGS": "-Dwarnings"} | ({"LD_LIBRARY_PATH": ""} if features else {})
    output = run("cargo", "test", "--offline", "--test=global", f"--features={features}", cwd=crate,
                 env=env).stdout
    assert "4 passed; 0 failed" in output


def test_the_service_settings_put_a_program_on_tmmalloc(run, copy):
    lines = re.findall("^Environment=(.*)", (RECIPES / "example.service").read_text(), re.MULTILINE)
    env = copy.env | dict(word.split("=", 1) for line in lines for word in line.split())
    assert allocates_on_tmmalloc(run, "ls", env=env)
    refusal = run("dd", "if=/dev/null", "bs=1900M", "conv=swab", env=env, check=False).stderr
    assert "memory exhausted" in refusal


@needs("systemd-analyze")
def test_systemd_accepts_the_service(run):
    assert "example.service" not in run("systemd-analyze", "verify",
                                        RECIPES / "example.service").stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can chroot")
def test_the_last_stage_of_the_container_works_in_a_chroot(run, copy, tmp_path):
    """No container engine is involved. The base image is ls and the libraries that it needs."""
    [(source, target)] = re.findall(r"^COPY --from=\S+ (\S+) (\S+)", DOCKERFILE, re.MULTILINE)
    base = ["/bin/ls", *re.findall(r"(/\S+) \(", run("ldd", "/bin/ls").stdout)]
    for file, place in [*zip(base, base), (copy.lib / Path(source).name, target)]:
        (tmp_path / place[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, tmp_path / place[1:])
    env = dict(re.findall(r"^ENV (\w+)=(.*)", DOCKERFILE, re.MULTILINE), TMMALLOC_STATS=1)
    summary = run("/bin/ls", env=env, cwd=tmp_path, preexec_fn=lambda: os.chroot(".")).stderr
    assert re.match(r"tmmalloc: .* peak [1-9]", summary)


def test_uninstall_leaves_no_file(run, build_dir, tmp_path):
    shell(run, 'make install DESTDIR="$ROOT" && make uninstall DESTDIR="$ROOT"', build_dir,
          ROOT=tmp_path)
    assert [file for file in tmp_path.rglob("*") if not file.is_dir()] == []


def test_the_tarball_has_every_tracked_file(run, build_dir, tmp_path):
    manifest = SOURCE_DIR / "MANIFEST"
    if not manifest.exists() and not (SOURCE_DIR / ".git").exists():
        pytest.skip("this is neither a git clone nor a tarball")
    tracked = (manifest.read_text() if manifest.exists()
               else run("git", "ls-files", cwd=SOURCE_DIR).stdout).splitlines()
    assert "tests/test_install.py" in tracked
    shell(run, 'make distdir distdir="$ROOT"', build_dir, ROOT=tmp_path / "dist")
    for name in [*tracked, "configure"]:
        assert (tmp_path / "dist" / name).read_bytes() == (SOURCE_DIR / name).read_bytes()


def test_every_package_has_the_same_version():
    assert (SOURCE_DIR / "debian/changelog").read_text().startswith(f"tmmalloc ({VERSION})")
    assert f'\nversion = "{VERSION}"\n' in (SOURCE_DIR / "contrib/rust/Cargo.toml").read_text()
