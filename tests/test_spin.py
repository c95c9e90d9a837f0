"""Spin finds no fault in the models of tests/spin, and finds each bug that is put into one.

A model's opening comment lists the functions that it stands for, and its bugs with the promise that
each must break. Without TM_TORTURE=1, only a model's first bug is tried.
"""

import os
import re
import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parent / "spin"
MODELS = {path.stem: path.read_text() for path in sorted(FOLDER.glob("*.pml"))}
BUGS = {model: re.findall(r"(BUG_\w+) breaks (\w+):", text) for model, text in MODELS.items()}
BUGS_TRIED = None if os.environ.get("TM_TORTURE") == "1" else 1


@pytest.fixture
def search(run, tmp_path):
    if not shutil.which("spin"):
        pytest.skip("spin is not installed")

    def search(model, *switches):
        run("spin", *switches, "-a", FOLDER / f"{model}.pml", cwd=tmp_path)
        # Partial-order reduction is unsound with the `provided` clauses that stop a thread.
        run("gcc", "-w", "-DSAFETY", "-DNOREDUCE", "pan.c", "-o", "pan", cwd=tmp_path)
        # -E: a thread that is stopped, or lost in a fork, never reaches its end.
        return run("./pan", "-E", "-n", "-w22", "-m100000", cwd=tmp_path).stdout

    return search


@pytest.mark.parametrize("model", MODELS)
def test_model_keeps_its_promises(search, model):
    report = search(model)
    assert "errors: 0" in report, report
    assert not re.search("not completed|depth too small|out of memory", report), report


@pytest.mark.parametrize("model, bug, promise", [
    (model, *bug) for model in MODELS for bug in BUGS[model][:BUGS_TRIED]])
def test_bug_is_found(search, model, bug, promise):
    assert f"assertion violated {promise} " in search(model, f"-D{bug}")


def test_every_bug_is_listed():
    switches = {bug for path in FOLDER.rglob("*.pml")
                for bug in re.findall(r"#ifn?def (BUG_\w+)", path.read_text())}
    assert switches == {bug for bugs in BUGS.values() for bug, _ in bugs}
    assert all(BUGS.values())


@pytest.mark.parametrize("model", MODELS)
def test_model_names_code_that_exists(source_dir, model):
    claims = re.findall(r"Stands for (\S+): (.*)", MODELS[model])
    assert claims
    for path, functions in claims:
        for function in functions.split():
            assert re.search(rf"\b{function}\(", (source_dir / path).read_text()), (path, function)
