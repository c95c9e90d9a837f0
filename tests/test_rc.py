"""Counted objects in whole processes: deep cascades, misuse, exit and the example."""

import re
import signal

import pytest

DEAD = 'after the count reached zero: object 0x.* of type "node"'
STRANGER = "of 0x.*, which is not a counted object"
KEPT = 'close kept a reference to dying object 0x.* of type "node"'
BORROWED = 'a borrow outlives the owner of object 0x.* of type "node"'
MALFORMED = 'malformed counted type "node": .*'

ALWAYS_SEEN = {
    "release-freed": DEAD,
    "release-deferred": DEAD,
    "release-queued": DEAD,
    "retain-freed": DEAD,
    "child-twice": DEAD,
    "stranger-static": STRANGER,
    "stranger-small": STRANGER,
    "stranger-inside": STRANGER,
    "keep": KEPT,
    "keep-in-cycle": KEPT,
    "owned-root": BORROWED,
    "owned-child": BORROWED,
    "owned-retained": 'retain, in place of a borrow, of owned object 0x.* of type "node"',
    "owned-unborrowed": 'end of a borrow that was not begun.* of type "node"',
    "borrow-counted": 'borrow without TM_RC_OWNED .* of type "node"',
    "weak-without-flag": 'weak reference without TM_RC_WEAK .* of type "node"',
    "weak-twice": 'release of a weak reference that was not held.* of type "node"',
    "null-queue": "the queue is NULL",
    "null-type": "malformed counted type: it is NULL",
    "odd-offset": MALFORMED + "not aligned",
    "same-offset": MALFORMED + "listed twice",
    "no-refs": MALFORMED + "no refs",
    "short-size": MALFORMED + "beyond its size",
    "odd-alignment": MALFORMED + "power of two",
    "reserved": MALFORMED + "reserved member",
    "unknown-flag": MALFORMED + "unknown flag",
    "ref-items": MALFORMED + "not aligned pointers",
    "weak-and-owned": MALFORMED + "both weak and owned",
    "destructor-without-close": MALFORMED + "has no close",
    "array-without-items": MALFORMED + "needs an item_size",
}
SEEN_IN_DEBUG = {"release-reused": DEAD, "stranger-counting": STRANGER, "stranger-field": STRANGER}


@pytest.mark.parametrize("flag, name, message", [
    *(("-UTM_RC_DEBUG", *case) for case in ALWAYS_SEEN.items()),
    *(("-DTM_RC_DEBUG", *case) for case in (ALWAYS_SEEN | SEEN_IN_DEBUG).items())])
def test_misuse_stops_the_program_with_one_line(flag, name, message, compile_program, run):
    result = run(compile_program("rc/misuse.c", flag), name, check=False)
    assert result.returncode == -signal.SIGABRT
    assert re.fullmatch(f"tmmalloc: .*{message}.*\n", result.stderr)


@pytest.mark.parametrize("shape", ["list", "left-comb", "right-comb", "array"])
def test_ten_million_nodes_need_no_stack_and_no_memory(shape, compile_program, run, source_dir):
    program = compile_program("rc/deep.c", "-O2", f"-I{source_dir}/src", link=["tmmalloc_core"],
                              static=True)
    result = run(program, shape, env={"TMMALLOC_HUGE_PAGES": 1})  # spares most page faults
    assert result.stdout.split() == ["eager", "budgeted", "later", "queued", "without-closes"]


@pytest.mark.parametrize("libraries", [["tmmalloc"], ["tmmalloc_core"]])
@pytest.mark.parametrize("preload", [False, True])
def test_exit_finishes_the_backlog(libraries, preload, compile_program, run):
    program = compile_program("rc/misuse.c", "-UTM_RC_DEBUG", link=libraries)
    assert run(program, "exit-with-backlog", preload=preload).stdout == "closed\n"


def test_the_leak_report_shows_a_cycle_at_exit(compile_program, run):
    program = compile_program("rc/misuse.c", "-UTM_RC_DEBUG")
    assert run(program, "exit-with-cycle").stderr == ""
    report = run(program, "exit-with-cycle", env={"TMMALLOC_LEAKS": 1}).stderr
    assert "1 counted object still alive, 1 kept only by cycles" in report
    assert "1 x node, through the field at offset" in report


@pytest.mark.parametrize("way", ["eager", "slack", "worker"])
def test_the_drop_scene_closes_every_mesh(way, compile_program, run, source_dir):
    program = compile_program(source_dir / "contrib/examples/drop_scene.c", "-Werror")
    assert run(program, way, 20000).stdout.startswith("20000 of 20000 meshes closed")


@pytest.fixture(scope="module")
def pointers(compile_program):
    return compile_program("rc/pointers.cc", "-std=c++17", "-O0", "-Werror",
                           link=["tmmalloc_core"])


@pytest.mark.parametrize("check", ["conversions", "order", "fields", "deferring"])
def test_cxx_pointers(check, pointers, run):
    run(pointers, check)


@pytest.mark.parametrize("name, message", [
    ("uncounted", "is no part of a counted object"),
    ("inner-detach", "use detach_object"),
    ("odd-address", "at an odd address"),
    ("listed-twice", "lists a field twice"),
])
def test_cxx_misuse_stops_the_program_with_one_line(name, message, pointers, run):
    result = run(pointers, name, check=False)
    assert result.returncode == -signal.SIGABRT
    assert re.fullmatch(f"tmmalloc: .*{message}.*\n", result.stderr)


@pytest.mark.parametrize("static", [False, True])
def test_a_host_outlives_its_plugin(static, compile_program, run):
    plugin = compile_program("rc/plugin.c", "-shared", "-fPIC", link=["tmmalloc_core"],
                             static=static)
    run(compile_program("rc/plugin.c", "-DHOST", link=[]), plugin, 3)


@pytest.fixture
def interpret(compile_program, run, source_dir):
    program = compile_program(source_dir / "contrib/examples/interpreter.c", "-Werror")
    return lambda script, frames, **options: run(program, script, frames, **options)


@pytest.mark.parametrize("env", [{}, {"TMMALLOC_CHECK": 1}])
def test_the_interpreter_collects_between_frames(env, interpret, source_dir):
    lines = interpret(source_dir / "contrib/examples/counters.lisp", 3000, env=env).stdout
    total, summary = lines.splitlines()
    passes, left_to_the_end, types = map(int, re.findall(r"\d+", summary))
    assert (total, types) == ("(101000 102)", 0)
    assert passes > 100 and 35000 < left_to_the_end < 45000  # the frames drop 360,000


def test_the_interpreter_collects_when_memory_runs_out(interpret, tmp_path):
    (tmp_path / "script").write_text("""
        (define loop (lambda (n) (define self (lambda () self)) (if (< 0 n) (loop (- n 1)) n)))
        (print (cons (loop 300000) (quote (a (-2 . b)))))""")
    result = interpret(tmp_path / "script", 0, env={"TMMALLOC_LIMIT": "8M"})
    assert result.stdout.startswith("(0 a (-2 . b))\n")


@pytest.mark.parametrize("script, cause", [
    ("(print 1", "a list does not end"),
    (")", "a stray character"),
    ("(" * 6000, "nested too deeply"),
    ("(define f (lambda () (+ 1 (f)))) (f)", "nested too deeply"),
    ("(nothing)", "not defined: nothing"),
    ("(car 1)", "expected a pair"),
    ("(1 2)", "expected a closure"),
    ("(+ 1 ())", "expected an integer"),
    ("((lambda (a) a))", "the wrong number of arguments"),
    ("(* 4000000000 4000000000)", "integer overflow"),
], ids=lambda text: text[:24])
def test_the_interpreter_names_an_error(script, cause, interpret, tmp_path):
    (tmp_path / "script").write_text(script)
    result = interpret(tmp_path / "script", 0, check=False)
    assert (result.returncode, result.stderr) == (1, f"interpreter: {cause}\n")
