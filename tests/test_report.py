"""`tmmalloc report`: its page in headless Chromium, and its answers to bad files."""

import html
import json
import os
import re
import shutil

import pytest

HOSTILE = "</script><img src=x onerror=document.title=1><!--@DATA@ \"'&amp;\\"
PLACEHOLDER = "L" * len(HOSTILE)
FILE_NAME = "<b>\"@SCRIPT@"
CHROMIUM = ["chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
            "--disable-background-networking", "--disable-component-update", "--disable-sync",
            *["--no-sandbox"] * (os.geteuid() == 0)]

# Runs after the page's own script, uses the page as a person would, and notes what it saw.
VISITOR = """
const all = selector => [...document.querySelectorAll(selector)];
const flame = () => all("#flame button").map(box => [box.textContent,
  Math.round(100 * box.offsetWidth / box.parentNode.offsetWidth), box.offsetTop / 20]);
const rows = id => all(`#${id} tr`).slice(1).map(row => [...row.cells].map(c => c.textContent));
function choose(id, value) {
  document.getElementById(id).value = value;
  document.getElementById(id).dispatchEvent(new Event("change"));
}
const seen = {title: document.title, heading: all("h1")[0].textContent, peak: flame(),
  tooltips: all("#flame button").map(box => box.title), sites: rows("sites"),
  classes: rows("classes"), injected: all("img, b").length,
  fetched: performance.getEntriesByType("resource").length};
all("#flame button").find(box => box.textContent == "zeroed").click();
seen.zoomed = flame();
choose("view", "live");
seen.live = flame();
seen.order = all("#process option").map(option => option.textContent.split(",")[0]);
choose("process", 1);
seen.points = all("#memory .live_bytes circle").map(c => [c.cy.baseVal.value, c.textContent]);
choose("process", 2);
seen.types = rows("types");
seen.empty = [all("#fragmentation circle").length, all("#fragmentation p")[0].textContent];

const sample = (time_ms, live_bytes) =>
  ({time_ms, live_bytes, free_bytes: 9 << 20, fragmentation: 0.84});
seen.axes = [40, 1400, 200e3, 9e6].map(ms => [...fragmentation([sample(ms, 1 << 20)])
  .querySelectorAll(".time")].map(label => label.textContent).join());
seen.fragmentation = fragmentation([sample(1, 9), sample(2, 5 << 20), sample(3, 9)])
  .querySelectorAll("circle").length;
const name = nameOf("std::vector<int, std::allocator<int> >& (anonymous namespace)::Map<" +
                    "std::pair<int, void (*)(int)> >::operator<<(std::string const&) const");
seen.names = [name.textContent, (name.click(), name.textContent == name.title),
  shorten("void game::load<std::basic_string<char, std::char_traits<char> > >(char const*, int)")];
document.body.replaceChildren(Object.assign(document.createElement("pre"),
                                            {textContent: JSON.stringify(seen)}));
"""


@pytest.fixture(scope="module")
def files(compile_program, command, run, tmp_path_factory):
    """A folder with real files from three processes, one with hostile function and file names."""
    folder = tmp_path_factory.mktemp("report")
    program = compile_program("inspect/profile.c", "-O2", "-rdynamic", f"-Dlarge={PLACEHOLDER}")
    code = program.read_bytes().replace(PLACEHOLDER.encode(), HOSTILE.encode())
    (folder / FILE_NAME).write_bytes(code)
    (folder / FILE_NAME).chmod(0o755)
    api = compile_program("inspect/api.c", "-rdynamic")
    for arguments in ([api, "figures"], ["--stats-interval=5ms", api, "a_burst"],
                      ["--profile=profile", "--profile-rate=0", folder / FILE_NAME, "a_peak"]):
        run(command, "run", "--stats-file=stats", *arguments, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def seen(files, command, run):
    if not shutil.which("chromium"):
        pytest.skip("needs chromium")
    run(command, "report", "stats", "profile", cwd=files)
    page = files / "tmmalloc-report.html"
    page.write_text(page.read_text().replace("</body>", f"<script>{{{VISITOR}}}</script></body>"))
    shown = run(*CHROMIUM, f"--user-data-dir={files}/browser", "--dump-dom", page.as_uri()).stdout
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", shown)[1]))


def test_the_flame_graph_has_the_shares_at_the_peak(seen):
    assert seen["peak"] == [["all", 100, 0], ["main", 100, 1], ["case_a_peak", 100, 2],
                            [HOSTILE, 75, 3], ["zeroed", 25, 3]]
    assert re.fullmatch(r"zeroed profile.c:\d+ \u2190 case_a_peak", seen["sites"][1][0])
    assert seen["sites"][1][1:4] == ["25%", "1", "10.0 MiB"]
    assert "40.0 MiB in 2 blocks" in seen["tooltips"][0]


def test_the_newest_run_comes_first(seen):
    assert seen["order"] == [FILE_NAME, "api", "api"]


def test_long_names_are_shortened_until_they_are_clicked(seen):
    assert seen["names"] == [
        "std::vector<\u2026>& (anonymous namespace)::Map<\u2026>::operator<<(\u2026) const", True,
        "game::load<\u2026>(\u2026)"]


def test_the_time_axis_has_round_units(seen):
    assert seen["axes"] == ["0 ms,10 ms,20 ms,30 ms,40 ms", "0 s,0.5 s,1 s,1.5 s",
                            "0 min,1 min,2 min,3 min,4 min",
                            "0 min,30 min,60 min,90 min,120 min,150 min"]


def test_an_empty_heap_has_no_fragmentation(seen):
    assert seen["fragmentation"] == 1
    assert seen["empty"][0] == 0 and seen["empty"][1].startswith("None to speak of")


def test_a_click_zooms_and_the_menu_changes_the_view(seen):
    assert seen["zoomed"][2:] == [["case_a_peak", 100, 2], ["zeroed", 100, 3]]
    assert seen["live"][3:] == [["outer", 100, 3], ["kept", 100, 4]]


def test_names_stay_text_and_nothing_is_fetched(seen):
    assert seen["heading"].startswith(f"{FILE_NAME}, process ") and FILE_NAME in seen["title"]
    assert seen["tooltips"][3].startswith(HOSTILE) and seen["tooltips"][3].endswith(FILE_NAME)
    assert (seen["injected"], seen["fetched"]) == (0, 0)


def test_the_charts_and_tables_show_the_statistics(seen):
    _, highest = min(seen["points"])
    assert highest.startswith("8 MiB at ")
    assert len(seen["points"]) >= 3
    assert seen["classes"][0][:3] == ["pool 8388608 to 16777215", "1", "15.0 MiB"]
    assert seen["types"][1][:3] == ['a "pair"\n\ufffd', "10", "240 B"]


def cut_at_a_line(data):
    return b"".join(data.splitlines(keepends=True)[:4])


@pytest.mark.parametrize("name, spoil, cause", [
    ("stats", lambda data: b"", "it is empty"),
    ("stats", lambda data: data[:9], "it is truncated within its first line"),
    ("stats", lambda data: data[:99] + b"\n" + data, "line 1 is damaged"),
    ("stats", lambda data: b"[]", "it has no sample"),
    ("profile", lambda data: data + data, "a second profile starts in line"),
    ("stats", lambda data: data.replace(b'"pid"', b'"p"'), "it lacks the field 'pid'"),
    ("stats", lambda data: data.replace(b'"time_ms":', b'"time_ms":"","t":'), "not a whole number"),
    ("stats", lambda data: data.replace(b'"version":1', b'"version":2'), "format version 2"),
    ("stats", lambda data: b"\x7fELF" + data, "neither a statistics file nor a heap profile"),
    ("profile", cut_at_a_line, "it is truncated"),
    ("profile", lambda data: data.replace(b'"version":1', b'"version":7'), "format version 7"),
    ("profile", lambda data: data.replace(b"@ 0x", b"@ ?", 1), "line 5 is damaged"),
    ("profile", lambda data: re.sub(rb"(?m)^#.*\n", b"", data), "another allocator's heap profile"),
])
def test_a_bad_file_is_named_with_the_cause(name, spoil, cause, files, command, run, tmp_path):
    (tmp_path / "bad").write_bytes(spoil((files / name).read_bytes()))
    result = run(command, "report", "bad", cwd=tmp_path, check=False)
    assert result.returncode == 1 and os.listdir(tmp_path) == ["bad"]
    assert re.fullmatch(f"tmmalloc: cannot read bad: .*{cause}.*\n", result.stderr)


@pytest.mark.parametrize("arguments, message", [
    (["absent"], "cannot read absent: No such file or directory"),
    (["stats", "-o", "absent/page"], "cannot write absent/page: No such file or directory"),
    (["stats", "-o", "./stats"], "cannot write ./stats: it is one of the inputs"),
    (["-o", "profile", "stats"],
     "not writing over profile, which holds a profile or statistics: name the page after -o"),
])
def test_a_bad_path_is_named(arguments, message, files, command, run):
    result = run(command, "report", *arguments, cwd=files, check=False)
    assert (result.returncode, result.stderr) == (1, f"tmmalloc: {message}\n")


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def pretty(text):
    return "\n".join(json.dumps(record, indent=2, sort_keys=True) for record in records(text))


SAVED_AGAIN = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "blank_lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no_last_newline": lambda text: text[:-1].encode(),
}
ONLY_JSON = {
    "pretty": lambda text: pretty(text).encode(),
    "array": lambda text: json.dumps(records(text), indent=1).encode(),
    "cut_at_the_end": lambda text: (text + text[:99]).encode() + bytes(9),
    "cut_before_the_next_run": lambda text: (text[:99] + text).encode(),
}


@pytest.mark.parametrize("name, form", [*(("profile", form) for form in SAVED_AGAIN),
                                        *(("stats", form) for form in SAVED_AGAIN | ONLY_JSON)])
def test_a_file_that_was_saved_again_gives_the_same_page(name, form, files, command, run, tmp_path):
    (tmp_path / name).write_bytes((SAVED_AGAIN | ONLY_JSON)[form]((files / name).read_text()))
    clean, again = (run(command, "report", name, "-o", "/dev/stdout", cwd=folder)
                    for folder in (files, tmp_path))
    assert again.stdout == clean.stdout
    assert ("leaving out a sample that is cut off" in again.stderr) == form.startswith("cut")
