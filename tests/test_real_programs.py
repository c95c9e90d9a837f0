"""Real programs print the same with the library as without it.

The quick selection is part of `make check`. `make torture` sets TM_TORTURE, which adds the rest.
"""

import os

import pytest

TORTURE = bool(os.environ.get("TM_TORTURE"))

# Shell commands, run in an empty folder. $SOURCE is the top of the source tree.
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
}
COMMANDS = {**QUICK, **SLOW} if TORTURE else QUICK
# The executable that does the work, where it is not the one named.
WORKER = {"g++": "cc1plus"}


@pytest.mark.parametrize("name", COMMANDS)
def test_same_output(run, source_dir, tmp_path, name):
    def output(folder, preload, **env):
        (tmp_path / folder).mkdir()
        result = run("sh", "-ec", COMMANDS[name], preload=preload, cwd=tmp_path / folder,
                     env={"SOURCE": source_dir, **env})
        return result.stdout, result.stderr

    expected = output("without", False)
    assert expected[0]
    assert output("with", True, LD_DEBUG="bindings", LD_DEBUG_OUTPUT=tmp_path / "ld") == expected

    # The dynamic linker's log shows whose malloc each process got.
    logs = [log.read_text() for log in tmp_path.glob("ld.*")]
    bindings = [line for log in logs if WORKER.get(name, name) in log
                for line in log.splitlines() if "symbol `malloc'" in line]
    assert any("libtmmalloc.so" in line.partition(" to ")[2] for line in bindings)
    assert not any("libc.so" in line.partition(" to ")[2] for line in bindings)


if TORTURE:
    def test_stress_ng(run, tmp_path):
        result = run("stress-ng", "--malloc", 2, "--malloc-pthreads", 4, "--verify",
                     "--timeout", 10, preload=True, cwd=tmp_path)
        assert " successful run completed" in result.stdout + result.stderr
