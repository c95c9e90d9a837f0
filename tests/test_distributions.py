"""Built with a distribution's default flags, the libraries link and run as they do otherwise."""

import os
import re

import pytest

from test_install import BUILD_SECONDS, ON_ITS_OWN, SOURCE_DIR

LTO = "-flto=auto -ffat-lto-objects"
HARDENED = ("-fstack-protector-strong -fstack-clash-protection -Wformat -Werror=format-security "
            "-fno-omit-frame-pointer" + " -fcf-protection" * (os.uname().machine == "x86_64"))
FORTIFIED = "-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=3"

# Fedora's -specs files are left out: they make programs position-independent, as Debian's gcc does
# by itself, and annotate the objects.
FLAGS = {
    "ubuntu": [f"CPPFLAGS=-Wdate-time {FORTIFIED}", f"CFLAGS=-g -O2 {LTO} {HARDENED}",
               f"LDFLAGS=-Wl,-Bsymbolic-functions {LTO} -Wl,-z,relro -Wl,--as-needed"],
    "fedora": [f"CFLAGS=-O2 {LTO} -fexceptions -g -grecord-gcc-switches -pipe -Wall {FORTIFIED} "
               f"-D_GLIBCXX_ASSERTIONS -fasynchronous-unwind-tables {HARDENED}",
               "LDFLAGS=-Wl,-z,relro -Wl,--as-needed -Wl,-z,now -Wl,--build-id=sha1"],
}

# What such flags can break: the symbols, who may replace them, unwinding, and the archives.
TESTS = ("exports or adds_only or stray_names or one_heap or cxx_operators or plugins_that_each or "
         "a_plugin_shares or wrapper_of_calloc or pkg_config_keeps or machine_code or "
         "test_cmake and not versions or test_meson")


@pytest.mark.skipif((SOURCE_DIR / "config.status").exists(),
                    reason="the source tree is configured, which rules out other builds")
@pytest.mark.parametrize("distribution", FLAGS)
def test_default_flags(run, tmp_path, distribution):
    options = {"cwd": tmp_path, "env": ON_ITS_OWN, "timeout": BUILD_SECONDS}
    run(os.path.relpath(SOURCE_DIR / "configure", tmp_path), "-q", "--disable-dependency-tracking",
        "CC=gcc", *FLAGS[distribution], **options)
    summary = run("make", "-s", f"-j{len(os.sched_getaffinity(0))}", "check-programs",
                  f"PYTEST_FLAGS=-k '{TESTS}' --basetemp={tmp_path}/tmp", **options).stdout
    assert re.search(r"^programs: [1-9]\d+ passed, 0 failed", summary, re.MULTILINE)
