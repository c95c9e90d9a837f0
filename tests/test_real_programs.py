"""Real programs, and other projects' test suites, do the same with the library as without it.

The quick selection is part of `make check`. `make torture` sets TM_TORTURE, which adds the rest.
"""

import os
import re
from xml.etree import ElementTree

import pytest

TORTURE = bool(os.environ.get("TM_TORTURE"))
TIMEOUT_SECONDS = 1800 if TORTURE else 300

# Shell commands, run in an empty folder. $SOURCE and $BUILD are the tops of those trees.
QUICK = {
    "sqlite3": """sqlite3 :memory: "
        create table t as
            with recursive n(i) as (select 1 union all select i + 1 from n limit 30000)
            select i, printf('%.*c%d', i % 300, 'x', i * 7919 % 1000) as s from n;
        create index by_s on t(s);
        delete from t where i % 3 = 0; vacuum;
        select count(distinct s), sum(length(s)), length(group_concat(s)) from t;" """,
    "python3": """PYTHONMALLOC=malloc /usr/bin/python3 -c "
import concurrent.futures, json, subprocess, zlib
def work(n):
    rows = json.loads(json.dumps({i: [str(i)] * (i % n) for i in range(5000)}))
    return zlib.crc32(zlib.compress(repr(rows).encode())), subprocess.getoutput(f'echo {n}')
print(list(concurrent.futures.ThreadPoolExecutor(4).map(work, range(1, 13))))" """,
    "lua5.4": """lua5.4 -e "
        local t = {}
        for i = 1, 100000 do t[i % 5000 + 1] = {i, ('x'):rep(i % 700) .. i} end
        table.sort(t, function(a, b) return a[2] < b[2] end)
        print(#t, t[1][1], t[#t][1])" """,
    "jq": """jq -nc '[range(20000) | {id: ., key: "k\\(. % 97)"}] | group_by(.key)
        | map(map(.id) | add)' """,
    "g++": """echo '#include <map>
        int f(int k) { std::map<int, int> m{{1, 2}}; return m[k]; }' |
        g++ -O1 -xc++ -S -o - - | cksum""",
    "git": """cp -R "$SOURCE/src" "$SOURCE/tests" . && git init -q && git add . && git gc -q &&
        git fsck --no-dangling 2>/dev/null && git write-tree && git grep -c --threads=4 malloc""",
}
SLOW = {
    "z3": """{ for i in $(seq 12); do echo "(declare-const q$i Int) (assert (<= 1 q$i 12))"
        for j in $(seq $((i - 1))); do
            echo "(assert (distinct q$i q$j (+ q$j $((i - j))) (- q$j $((i - j)))))"; done; done
        echo '(check-sat) (get-value (q1 q2 q3))'; } | z3 -in""",
    "node": """node -e "
        const zlib = require('zlib'), gzip = require('util').promisify(zlib.gzip);
        const rows = n => JSON.stringify(Array.from({length: n * 500}, (_, i) => ({s: 'x' + i})));
        Promise.all(Array.from({length: 60}, (_, n) => gzip(rows(n))))
            .then(all => console.log(all.map(z => zlib.gunzipSync(z).length).join()))" """,
    "java": """echo 'public class Main { public static void main(String[] arguments) {
            System.out.println(java.util.stream.IntStream.range(0, 20000).parallel().mapToLong(
                i -> java.nio.ByteBuffer.allocateDirect(8 + i).putLong(0, i).getLong(0)).sum());
        } }' >Main.java && java Main.java""",
    "redis-server": """redis-server --port 0 --unixsocket redis.sock --enable-debug-command yes \\
            >log & trap "kill $!; wait" EXIT
        for attempt in $(seq 1200); do test -S redis.sock || sleep 0.1; done
        printf '%s\\n' 'debug populate 100000 key 200' 'debug reload' bgsave dbsize 'debug digest' |
            redis-cli -s redis.sock""",
    # configure takes over the descriptor that the dynamic linker logs to.
    "make": """unset MAKEFLAGS MAKELEVEL
        { make -C "$BUILD" distdir distdir="$PWD/tree" && cd tree &&
            env -u LD_DEBUG ./configure CFLAGS=-O0 && make libtmmalloc.la; } >log 2>&1 || exit
        cksum .libs/libtmmalloc.so""",
}
COMMANDS = {**QUICK, **SLOW} if TORTURE else QUICK
# The executable that does the work, where it is not the one named.
WORKER = {"g++": "cc1plus", "make": "cc1"}


def logging_bindings(folder):
    """The environment in which the dynamic linker logs each process's symbols in folder."""
    return {"LD_DEBUG": "bindings", "LD_DEBUG_OUTPUT": folder / "ld"}


def malloc_providers(folder, worker):
    """The names of the files whose malloc the processes that ran worker were given."""
    providers = set()
    for path in folder.glob("ld.*"):
        log = path.read_text()
        if re.search(rf"binding file (\S*/)?{re.escape(worker)} ", log):
            providers.update(re.findall(r" to (?:\S*/)?(\S+) \S+ normal symbol `malloc'", log))
        path.unlink()
    return providers


@pytest.mark.parametrize("name", COMMANDS)
def test_same_output(run, source_dir, build_dir, tmp_path, name):
    def output(folder, preload, **env):
        (tmp_path / folder).mkdir()
        result = run("sh", "-ec", COMMANDS[name], preload=preload, cwd=tmp_path / folder,
                     env={"SOURCE": source_dir, "BUILD": build_dir, **env}, timeout=TIMEOUT_SECONDS)
        return result.stdout, result.stderr

    expected = output("without", False)
    assert expected[0]
    assert output("with", True, **logging_bindings(tmp_path)) == expected
    # A program that takes malloc's address is named too, for the stub that stands for it there.
    worker = WORKER.get(name, name)
    assert malloc_providers(tmp_path, worker) - {worker} == {"libtmmalloc.so"}


# Modules of CPython's test suite. None of them uses the network.
CPYTHON = ["ctypes", "thread", "zlib"]
if TORTURE:
    CPYTHON += """threading threading_local queue fork1 subprocess mmap gc weakref
        array bytes deque dict list ordered_dict set bz2 gzip lzma json re""".split()

# An object's id is its address. The linker's log would be an open file that the tests object to.
RUN_CPYTHON_TESTS = """
import ctypes, runpy
owns = getattr(ctypes.CDLL(None), "tm_owns", lambda address: 0)
print("ours:", owns(ctypes.c_void_p(id(owns))) & 0xFF, flush=True)
runpy.run_module("test", run_name="__main__")"""


@pytest.mark.parametrize("module", CPYTHON)
def test_cpython_suite(run, tmp_path, module):
    def outcomes(preload):
        report = tmp_path / f"{preload}.xml"
        result = run("/usr/bin/python3", "-c", RUN_CPYTHON_TESTS, "--junit-xml", report,
                     f"test_{module}", preload=preload, check=False, timeout=TIMEOUT_SECONDS,
                     cwd=tmp_path, env={"PYTHONMALLOC": "malloc", "TMPDIR": tmp_path})
        assert result.stdout.startswith(f"ours: {preload:d}\n") and report.exists(), result.stderr
        return result.returncode, [
            (case.get("name"), [part.tag for part in case if not part.tag.startswith("system-")])
            for case in ElementTree.parse(report).iter("testcase")]

    status, cases = outcomes(preload=True)
    assert (status, cases) == outcomes(preload=False)
    passed = [name for name, faults in cases if not faults]
    assert len(passed) > len(cases) / 2


# Each stressor's operations in a quick run, and its options. brk is left out: it writes to the page
# below the first break, which is mapped only if malloc has used sbrk.
STRESSORS = {
    "malloc": (2000, "--malloc-pthreads 4 --malloc-max 2048 --malloc-touch"),
    "bigheap": (200, ""),
    "sparsematrix": (1, ""),
}
if TORTURE:
    STRESSORS.update({
        "tree": (2, "--tree-size 20000"), "tsearch": (1, ""), "hsearch": (20, ""), "judy": (1, ""),
        "list": (3, ""), "skiplist": (20, ""), "randlist": (2, ""), "pthread": (200, ""),
        "fork": (50, ""), "vm": (100, "--vm-bytes 16M"), "mmap": (1, "--mmap-bytes 4M"),
        "mremap": (1, "--mremap-bytes 8M"),
    })


@pytest.mark.parametrize("stressor", STRESSORS)
def test_stress_ng(run, tmp_path, stressor):
    operations, options = STRESSORS[stressor]
    operations *= 20 if TORTURE else 1
    result = run("stress-ng", f"--{stressor}", 1, f"--{stressor}-ops", operations, *options.split(),
                 "--verify", "--verbose", "--metrics-brief", "--timeout", 240,
                 preload=True, cwd=tmp_path, env=logging_bindings(tmp_path))
    log = result.stdout + result.stderr
    # stress-ng restarts a stressor that crashes, and still reports success.
    assert " successful run completed" in log and "child died" not in log and "tmmalloc:" not in log
    assert int(re.search(rf"\] {stressor} +(\d+) ", log)[1]) >= operations
    assert malloc_providers(tmp_path, "stress-ng") == {"libtmmalloc.so"}


PAGE = """<body><script>
    for (let i = 0; i < 5000; i++)
        document.body.appendChild(document.createElement("p")).textContent = "x ".repeat(i % 200);
    document.body.textContent = "laid out " + document.body.innerText.split("x").length;
</script>"""

if TORTURE:
    def test_chromium_runs_beside_the_library(run, tmp_path):
        """Its executable defines malloc, so this shows that the two get along, and no more."""
        (tmp_path / "page.html").write_text(PAGE)
        result = run(
            "chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
            "--disable-background-networking", "--disable-component-update", "--disable-sync",
            "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}/profile",
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            "--dump-dom", (tmp_path / "page.html").as_uri(),
            preload=True, env={"HOME": tmp_path, **logging_bindings(tmp_path)})
        assert f"laid out {sum(i % 200 for i in range(5000)) + 1}" in result.stdout
        assert "tmmalloc:" not in result.stderr
        loaded = re.compile(r"binding file \S*libtmmalloc.so \S+ to \S*/chromium ")
        assert any(loaded.search(log.read_text()) for log in tmp_path.glob("ld.*"))
