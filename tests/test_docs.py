"""Every C or C++ block in docs/ that defines main() compiles without a warning and exits with 0.

If the next block on the page is marked `output`, it is what the example must print.
"""

import re
from pathlib import Path

import pytest

SOURCE_DIR = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LANGUAGES = {"c": (".c", "-std=gnu11"), "cpp": (".cc", "-std=c++17")}


def examples():
    for page in sorted((SOURCE_DIR / "docs").glob("*.md")):
        text = page.read_text()
        blocks = list(BLOCK.finditer(text))
        for block, after in zip(blocks, [*blocks[1:], None]):
            if block[1] in LANGUAGES and re.search(r"^int main\(", block[2], re.MULTILINE):
                line = text.count("\n", 0, block.start()) + 1
                output = after[2] if after and after[1] == "output" else None
                yield pytest.param(block[1], block[2], output, id=f"{page.name}:{line}")


@pytest.mark.parametrize("language, code, output", examples())
def test_example_runs(language, code, output, tmp_path, compile_program, run):
    suffix, standard = LANGUAGES[language]
    source = tmp_path / f"example{suffix}"
    source.write_text(code)
    program = compile_program(source, standard, "-Werror")
    result = run(program, cwd=tmp_path)
    assert output is None or result.stdout == output
