"""Read the statistics files and heap profiles that the library writes.

docs/finding-problems.md describes both formats. Fields that this reader does not know are ignored.
"""

import fcntl
import json
import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, NamedTuple

VERSION = 1
STATS_START, PROFILE_START = b'{"format":"tmmalloc-stats"', b"heap profile: "
STACK = re.compile(r"\d+: (\d{1,20}) \[\d+: (\d{1,20})\] @((?: 0x[0-9a-f]+)+)", re.ASCII)
FIGURES = ("time_ms", "live_bytes", "committed_bytes", "peak_bytes", "dirty_bytes", "cached_bytes")


class BadInput(Exception):
    """Its text names the cause."""


@dataclass
class Sample:
    """One line of a statistics file."""

    program: str
    pid: int
    start_ms: int
    figures: dict[str, float]
    classes: list[tuple[str, int, int]]  # each a name, blocks and bytes
    types: list[tuple[str, int, int]]


@dataclass
class Stack:
    addresses: list[str]  # innermost first
    peak: int
    live: int
    total: int


class Symbol(NamedTuple):
    label: str  # the function, or without one the place in its file
    file: str
    named: bool


@dataclass
class Profile:
    program: str
    pid: int
    rate: int
    stacks: list[Stack] = field(default_factory=list)
    symbols: dict[str, Symbol] = field(default_factory=dict)  # by address


def number(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 1 << 64:
        raise ValueError("a count is not a whole number")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a name is not text")
    return value


def header(line: str, name: str) -> Any:
    record = json.loads(line)
    if record["format"] != name:
        raise ValueError(f"its format is not {name}")
    if record["version"] != VERSION:
        raise BadInput(f"it has format version {number(record['version'])}, and this tmmalloc "
                       f"reads version {VERSION}")
    return record


def class_name(row: Any) -> str:
    kind, least, most = text(row["kind"]), number(row["min_size"]), row["max_size"]
    if most is None:
        return kind
    return f"{kind} {least}" if most == least else f"{kind} {least} to {number(most)}"


def parse_sample(line: str) -> Sample:
    record = header(line, "tmmalloc-stats")
    figures: dict[str, float] = {name: number(record[name]) for name in FIGURES}
    figures["fragmentation"] = record["fragmentation"]
    if not 0 <= figures["fragmentation"] <= 1:
        raise ValueError("fragmentation is not between 0 and 1")
    return Sample(
        text(record["program"]), number(record["pid"]), number(record["start_ms"]), figures,
        [(class_name(r), number(r["blocks"]), number(r["bytes"])) for r in record["classes"]],
        [(text(r["name"]), number(r["objects"]), number(r["bytes"])) for r in record["types"]])


class Lines:
    """Hands out a file's lines, and knows the number of the last."""

    def __init__(self, data: bytes) -> None:
        self.all = data.decode(errors="replace").split("\n")[:-1]
        self.number = 0

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if self.number == len(self.all):
            raise StopIteration
        self.number += 1
        return self.all[self.number - 1]


def parse_profile(lines: Lines) -> Profile:
    next(lines)
    second = next(lines, "")
    if second and not second.startswith("# {"):
        raise BadInput("it is another allocator's heap profile: read it with pprof")
    record = header(second[2:], "tmmalloc-profile") if second else None
    if not record or lines.all[-1] != "# end":
        raise BadInput('it is truncated: its last line is not "# end"')
    profile = Profile(text(record["program"]), number(record["pid"]), number(record["rate"]))
    peak = 0
    for line in iter(lambda: next(lines, ""), ""):
        if line.startswith("# peak "):
            peak = number(int(line[len("# peak "):]))
        elif line.startswith("# symbol "):
            address, function, file, offset = map(text, json.loads(line[len("# symbol "):])[:4])
            place = f"{PurePosixPath(file).name}+{offset}" if file else address
            profile.symbols[address] = Symbol(function or place, file, bool(function))
        elif match := STACK.fullmatch(line):
            profile.stacks.append(Stack(match[3].split(), peak, int(match[1]), int(match[2])))
        elif not line.startswith("#"):
            raise ValueError("it is not a call stack")
    return profile


def read_bytes(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH)  # a running program may be writing it
            except OSError:
                pass
            start = file.read(len(STATS_START))
            if start.startswith((STATS_START, PROFILE_START)):
                return start + file.read()
    except OSError as error:
        raise BadInput(error.strerror) from None
    if not start:
        raise BadInput("it is empty")
    if STATS_START.startswith(start) or PROFILE_START.startswith(start):
        raise BadInput("it is truncated within its first line")
    raise BadInput("it is neither a statistics file nor a heap profile of tmmalloc's")


def read(path: str) -> list[Sample] | Profile:
    data = read_bytes(path)
    lines = Lines(data)
    try:
        if not data.endswith(b"\n"):
            raise BadInput(f"it is truncated within line {len(lines.all) + 1}")
        if data.startswith(PROFILE_START):
            return parse_profile(lines)
        return [parse_sample(line) for line in lines]
    except KeyError as error:
        raise BadInput(f"line {lines.number} is damaged: it lacks the field {error}") from None
    except (ValueError, TypeError, RecursionError) as error:
        cause = error.msg if isinstance(error, json.JSONDecodeError) else error
        raise BadInput(f"line {lines.number} is damaged: {cause}") from None
