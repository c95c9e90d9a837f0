"""The real programs: the command for each, and the inputs that are generated rather than stored.

At scale 1 each runs for about a second. Its output does not depend on the allocator."""

import json
import random
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from tmmalloc_tools.measure import Command

INPUTS = Path(__file__).resolve().parent / "programs"


def events(count: int) -> Iterator[str]:
    """A web server's log, as lines of JSON."""
    rng = random.Random(1)
    for number in range(count):
        yield json.dumps(
            {
                "id": number,
                "user": f"user{rng.randrange(2000)}",
                "bytes": rng.randrange(100000),
                "path": f"/page{rng.randrange(50)}/{'p' * rng.randrange(80)}",
                "tags": [f"tag{rng.randrange(30)}" for _ in range(rng.randrange(4))],
            }
        )


def path_conditions(count: int) -> Iterator[str]:
    """Many small bit-vector queries, as a symbolic executor asks them."""
    rng = random.Random(1)

    def term(depth: int) -> str:
        if depth == 0:
            return f"x{rng.randrange(12)}"
        operator = rng.choice(["bvadd", "bvxor", "bvand", "bvor", "bvsub"])
        return f"({operator} {term(depth - 1)} {term(depth - 1)})"

    yield from (f"(declare-const x{number} (_ BitVec 16))" for number in range(12))
    for _ in range(count):
        conditions = " ".join(f"(bvult {term(2)} {term(2)})" for _ in range(3))
        yield f"(push) (assert (and {conditions})) (check-sat) (pop)"


def cache_traffic(count: int) -> Iterator[str]:
    """Redis commands that fill, overwrite and evict strings, hashes, lists and sorted sets."""
    rng = random.Random(1)
    for _ in range(count):
        key, text = rng.randrange(count // 3 + 1), "v" * rng.randrange(1, 2 << rng.randrange(3, 10))
        yield rng.choice(
            [
                f"SET text:{key} {text}",
                f"SET text:{key} {text}",
                f"APPEND text:{key} {text}",
                f"DEL text:{key}",
                f"HSET hash:{key % 5000} field{key} {text}",
                f"LPUSH list:{key % 500} {text}",
                f"ZADD rank:{key % 50} {key % 997} player{key}",
            ]
        )


def commands(scratch: Path, scale: float) -> dict[str, Callable[[], Command]]:
    """For each program, a function that writes its input into scratch and gives its command."""

    def size(full: int) -> int:
        return max(1, round(full * scale))

    def written(lines: Iterator[str]) -> str:
        path = scratch / f"input-{scale}"
        path.write_text("".join(f"{line}\n" for line in lines))
        return str(path)

    return {
        "sqlite3": lambda: Command(
            ["sqlite3", "-bail", "-cmd", f".parameter set @size {10 * size(8000)}", ":memory:"],
            f"{INPUTS}/orders.sql",
        ),
        "python3": lambda: Command(
            [sys.executable, f"{INPUTS}/catalog.py", str(size(60))],
            settings={"PYTHONMALLOC": "malloc", "PYTHONHASHSEED": "1"},
        ),
        "lua": lambda: Command(["lua5.4", f"{INPUTS}/markup.lua", str(size(320))]),
        "z3": lambda: Command(["z3", "-smt2", written(path_conditions(size(200)))]),
        "g++": lambda: Command(
            ["g++", "-std=c++17", "-O2", "-S", "-o-", f"-DSIZE={size(1)}", f"{INPUTS}/ledger.cc"]
        ),
        "jq": lambda: Command(
            ["jq", "--slurp", "--from-file", f"{INPUTS}/events.jq"], written(events(size(25000)))
        ),
        "redis": lambda: Command(
            [f"{INPUTS}/redis.sh", f"{scratch}/redis.socket"], written(cache_traffic(size(200000)))
        ),
    }
