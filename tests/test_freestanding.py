"""The pool builds without libc, for 32 and 64 bits."""

import os
import platform

import pytest

# C requires these of a freestanding program too, since the compiler may call them by itself.
ALWAYS_PROVIDED = {"memcpy", "memmove", "memset", "memcmp"}


@pytest.mark.parametrize("bits", [32, 64])
def test_pool_needs_no_libc(bits, run, source_dir, tmp_path):
    if platform.machine() != "x86_64":
        pytest.skip("needs a compiler with -m32 and -m64")
    compiler = os.environ.get("CC", "gcc").split()
    own_headers = run(*compiler, "-print-file-name=include").stdout.strip()
    merged = tmp_path / "pool.o"
    run(*compiler, f"-m{bits}", "-std=c11", "-O2", "-Wall", "-Wextra", "-Werror", "-ffreestanding",
        "-fno-pic", "-fno-stack-protector", "-nostdinc", "-isystem", own_headers,
        f"-I{source_dir}/include", *sorted(source_dir.glob("src/pool/*.c")),
        "-nostdlib", "-r", "-o", merged)
    assert "tm_pool_alloc" in run("nm", "-j", "--defined-only", merged).stdout.split()
    assert set(run("nm", "-j", "--undefined-only", merged).stdout.split()) <= ALWAYS_PROVIDED
