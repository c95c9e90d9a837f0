"""The C++ adapters, the inline paths across shared libraries, and the pool in firmware."""

import re
import shutil

import pytest


@pytest.mark.parametrize("check", ["resources", "allocator", "pointer"])
def test_cxx_adapters(check, compile_program, run):
    flags = ["-std=c++17", "-O0", "-Werror"]
    run(compile_program("lifetime/adapters.cc", *flags, link=["tmmalloc_core"]), check)


@pytest.mark.parametrize("link, preload, env", [
    ("tmmalloc", False, {}),
    ("tmmalloc", False, {"TMMALLOC_RESERVE": "16M"}),
    ("tmmalloc_core", True, {}),
])
def test_route_and_epoch_in_a_linked_program(link, preload, env, compile_program, run):
    run(compile_program("lifetime/linked.c", link=[link]), preload=preload, env=env)


@pytest.mark.parametrize("cpu, board", [("cortex-m0", "microbit"), ("cortex-m4", "mps2-an386")])
def test_firmware_runs_in_4_kib(cpu, board, run, source_dir, tmp_path):
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        pytest.skip("needs arm-none-eabi-gcc and qemu-system-arm")
    result = run("make", "-s", "-f", source_dir / "contrib/firmware/firmware.mk", f"CPU={cpu}",
                 f"BOARD={board}", "run", cwd=tmp_path, env={"MAKEFLAGS": ""})
    figures = {name: int(value) for name, value in re.findall(r"(.+): (\d+)\n", result.stderr)}
    assert 3400 < figures["usable bytes"] < 4096
    assert 0 < figures["requests refused"] < 10000


def test_the_check_at_exit_meets_no_half_destroyed_heap(compile_program, run):
    for _ in range(40):
        run(compile_program("lifetime/busy_exit.c"), env={"TMMALLOC_CHECK": 1})
