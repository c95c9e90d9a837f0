"""The manual pages are well formed, and they and docs/options.md leave nothing out."""

import re

import pytest

OPTIONS = "src/options/options.def"


@pytest.fixture(scope="module")
def read_page(run, build_dir):
    """read_page(name, section) gives the page as a reader sees it, with no line wrapped."""
    def read_page(name, section):
        page = build_dir / f"man/man{section}/{name}.{section}"
        assert page.exists(), f"{name} has no manual page. Is there a comment above it?"
        if page.resolve() not in seen:
            text = run("mandoc", "-Tascii", "-Owidth=1000", page).stdout
            seen[page.resolve()] = re.sub(" +", " ", re.sub(".\b", "", text))
        return seen[page.resolve()]

    seen = {}
    return read_page


@pytest.fixture(scope="module")
def options(run, source_dir):
    """Each option's name and help, as the C preprocessor reads them."""
    text = run("gcc", "-E", "-P", "-xc", "-DTM_OPTION(name,kind,initial,when,help)=@name help",
               source_dir / OPTIONS).stdout
    found = {entry.split()[0]: "".join(re.findall(r'"((?:\\.|[^"])*)"', entry)).replace("\\", "")
             for entry in text.split("@")[1:]}
    assert "purge_delay" in found
    return found


def test_pages_pass_lint(run, build_dir):
    pages = [page for page in (build_dir / "man").glob("man?/*") if not page.is_symlink()]
    assert {page.name for page in pages} >= {"tmmalloc.1", "tmmalloc.3", "tmmalloc.7"}
    result = run("mandoc", "-T", "lint", *pages, check=False)
    assert (result.stdout + result.stderr, result.returncode) == ("", 0)


def test_every_public_function_has_an_entry(run, source_dir, core_library, read_page):
    symbols = run("nm", "--dynamic", "--defined-only", core_library).stdout
    exported = set(re.findall(r" (tm_\w+)", symbols))
    for header in (source_dir / "include").rglob("*.h"):
        if header.name in ("base.h", "cxx.h") or header.parent.name == "cxx":
            continue
        page_name = "tmmalloc" if header.stem == "tmmalloc" else f"tmmalloc_{header.stem}"
        assert f"{page_name}(3)" in read_page("tmmalloc", 7)
        helpers = re.findall(r"tm_\w+", read_page(page_name, 3).partition("\nNOTES\n")[2])
        code = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.DOTALL)
        declared = set(re.findall(r"^(?:TM_API|static inline) .*?(tm_\w+)\(", code, re.MULTILINE))
        for name in declared - set(helpers):
            assert re.search(rf"^ [\w *]+[ *]{name}\(", read_page(name, 3), re.MULTILINE), name
        exported -= declared | set(helpers)
    assert exported == set(), "these are exported, and in no header's page"


def test_an_entry_has_the_headers_words(read_page):
    page = " ".join(read_page("tm_realloc", 3).split())
    assert "void *tm_realloc(void *block, size_t size); Resize block, in place where" in page
    assert "Errors: NULL with errno set to ENOMEM; block is then intact." in page


def test_every_option_has_an_entry(options, read_page):
    for name, text in options.items():
        for section, label in (7, f"TMMALLOC_{name.upper()}"), (1, f"--{name.replace('_', '-')}"):
            entry = rf"{label}[=\[].*\n\s*{re.escape(text)}"
            assert re.search(entry, read_page("tmmalloc", section)), name


def test_every_command_and_flag_has_an_entry(run, command, read_page):
    sections = dict(re.findall(r"^ tmmalloc (\w+)\n(.*?)(?=^ tmmalloc \w+\n|^EXIT STATUS)",
                               read_page("tmmalloc", 1), re.MULTILINE | re.DOTALL))
    names = re.findall(r"^  (\w+)  ", run(command, "--help").stdout, re.MULTILINE)
    assert names == list(sections)
    for name in names:
        usage = run(command, name, "--help").stdout
        flags = set(re.findall(r"^  (?:-\w[^,\n]*, )?(--[\w-]+)", usage, re.MULTILINE))
        entries = re.findall(r"^ (?:-\w, )?(--[\w-]+)", sections[name], re.MULTILINE)
        assert flags - {"--help"} == set(entries)


def test_the_table_in_the_docs_is_current(run, source_dir):
    rows = run("awk", "-f", "man/roff.awk", "-f", "man/options.awk", OPTIONS, "-",
               input="@TABLE@\n", cwd=source_dir).stdout
    if f"|---|\n{rows}\n" not in (source_dir / "docs/options.md").read_text():
        pytest.fail(f"The table in docs/options.md should have these rows:\n{rows}", pytrace=False)


def test_every_setting_that_is_shown_is_valid(run, command, source_dir):
    files = [source_dir / "docs/options.md", source_dir / "docs/installing.md",
             source_dir / "man/tmmalloc.7.in", *(source_dir / "contrib/recipes").iterdir()]
    settings = {setting for file in files
                for setting in re.findall(r"(TMMALLOC_\w+)=([\w.%/-]+)", file.read_text())}
    assert len(settings) > 10
    for name, value in settings:
        flag = f"--{name.removeprefix('TMMALLOC_').lower()}={value}"
        assert "Usage" in run(command, "run", flag, "--help").stdout
