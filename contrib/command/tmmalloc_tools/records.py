"""Read the statistics files and heap profiles that the library writes, also after an editor or a
JSON tool has saved them again.

docs/finding-problems.md describes both formats. Fields that this reader does not know are ignored.
"""

from __future__ import annotations

import fcntl
import json
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, NamedTuple, Optional

VERSION = 1
STATS_START, PROFILE_START = '{"format":"tmmalloc-stats"', "heap profile: "
HEAD_BYTES = 4096  # enough to tell the kind of a file
STACK = re.compile(r"(\d{1,20}): (\d{1,20}) \[(\d{1,20}): (\d{1,20})\] @((?: 0x[0-9a-f]+)+)",
                   re.ASCII)
FIGURES = ("time_ms", "live_bytes", "committed_bytes", "peak_bytes", "dirty_bytes", "cached_bytes",
           "free_bytes")
LATER_FIGURES = ("peak_resident_bytes", "reserve_overflows", "headroom_misses")

Warn = Callable[[str], None]


class BadInput(Exception):
    """Its text names the cause."""


class Thread(NamedTuple):
    """All the threads of one name. Only those that were watched have their calls counted."""

    name: str
    threads: int
    bytes: int
    calls: Optional[int]
    slowest_ns: Optional[int]


@dataclass
class Sample:
    """One line of a statistics file."""

    program: str
    pid: int
    start_ms: int
    started: int  # milliseconds since 1970, or 0 in a file of the first release
    figures: dict[str, float]
    classes: list[tuple[str, int, int]]  # each a name, blocks and bytes
    types: list[tuple[str, int, int]]
    threads: list[Thread]


@dataclass
class Stack:
    addresses: list[str]  # innermost first
    bytes: dict[str, int]  # "peak", "live" and "total"
    blocks: dict[str, Optional[int]]


class Symbol(NamedTuple):
    label: str  # the function, or without one the place in its file
    file: str
    named: bool
    source: str = ""  # FILE:LINE


@dataclass
class Profile:
    program: str
    pid: int
    rate: int
    started: int
    figures: dict[str, int]
    stacks: list[Stack] = field(default_factory=list)
    symbols: dict[str, list[Symbol]] = field(default_factory=dict)  # by address, innermost first


def number(value: Any) -> int:
    if type(value) is float and value.is_integer():  # as some JSON tools write them
        value = int(value)
    if type(value) is not int or not 0 <= value < 1 << 64:
        raise ValueError("a count is not a whole number")
    return value


def number_or_none(value: Any) -> Optional[int]:
    return None if value is None else number(value)


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a name is not text")
    return value


def check_format(record: Any, name: str) -> None:
    if not isinstance(record, dict) or record.get("format") != name:
        raise ValueError(f"its format is not {name}")
    if record["version"] != VERSION:
        raise BadInput(f"it has format version {number(record['version'])}, and this tmmalloc "
                       f"reads version {VERSION}")


def damage(line: int, error: Exception) -> BadInput:
    cause = (f"it lacks the field {error}" if isinstance(error, KeyError)
             else error.msg if isinstance(error, json.JSONDecodeError) else error)
    return BadInput(f"line {line} is damaged: {cause}")


DAMAGE = (KeyError, ValueError, TypeError, RecursionError)


# Statistics ---------------------------------------------------------------------------------------

def class_name(row: Any) -> str:
    kind, least, most = text(row["kind"]), number(row["min_size"]), number_or_none(row["max_size"])
    if most is None:
        return kind
    return f"{kind} {least}" if most == least else f"{kind} {least} to {most}"


def parse_sample(record: Any) -> Sample:
    check_format(record, "tmmalloc-stats")
    figures: dict[str, float] = {name: number(record[name]) for name in FIGURES}
    figures |= {name: number(record.get(name, 0)) for name in LATER_FIGURES}
    figures["fragmentation"] = record["fragmentation"]
    if type(record["fragmentation"]) not in (int, float) or not 0 <= record["fragmentation"] <= 1:
        raise ValueError("fragmentation is not a number between 0 and 1")
    return Sample(
        text(record["program"]), number(record["pid"]), number(record["start_ms"]),
        number(record.get("started", 0)), figures,
        [(class_name(r), number(r["blocks"]), number(r["bytes"])) for r in record["classes"]],
        [(text(r["name"]), number(r["objects"]), number(r["bytes"])) for r in record["types"]],
        [Thread(text(r["name"]), number(r["threads"]), number(r["bytes"]),
                number_or_none(r["calls"]), number_or_none(r["slowest_ns"]))
         for r in record.get("thread_names", [])])


def end_of_cut_record(data: str, start: int) -> Optional[int]:
    """Where to go on, if the record at start is one that a crash cut off: it is the file's last,
    or the next run's first follows on its line."""
    line = data[start:].partition("\n")[0]
    if (again := line.find(STATS_START, 1)) > 0:
        return start + again
    is_ours = line.startswith(STATS_START) or STATS_START.startswith(line)
    is_ours = is_ours and line.count("{") > line.count("}")
    return len(data) if is_ours and start + len(line) == len(data) else None


def json_values(data: str, warn: Warn) -> Iterator[tuple[int, Any]]:
    """Each value and its line, however they are laid out. An array stands for its items."""
    decoder, between = json.JSONDecoder(), re.compile(r"[\s,\ufeff\0]*")
    end = counted = 0
    line = 1
    while (gap := between.match(data, end)) and (start := gap.end()) < len(data):
        line += data.count("\n", counted, start)
        counted = start
        try:
            value, end = decoder.raw_decode(data, start)
        except (ValueError, RecursionError) as error:
            if (rest := end_of_cut_record(data, start)) is None:
                is_one_line = data.startswith(STATS_START, start)
                raise damage(line if is_one_line else getattr(error, "lineno", line), error)
            warn(f"leaving out a sample that is cut off in line {line}")
            end = rest
        else:
            yield from ((line, item) for item in (value if isinstance(value, list) else [value]))


def parse_samples(data: str, warn: Warn) -> list[Sample]:
    samples = []
    warnings: list[str] = []
    for line, record in json_values(data, warnings.append):
        try:
            samples.append(parse_sample(record))
        except DAMAGE as error:
            raise damage(line, error) from None
    if not samples:
        raise BadInput("it is truncated within its first line" if warnings else "it has no sample")
    for warning in warnings:
        warn(warning)
    return samples


# Profiles -----------------------------------------------------------------------------------------

def parse_header(line: str) -> Profile:
    if not line.startswith("# {"):
        raise BadInput("it is another allocator's heap profile: read it with pprof")
    record = json.loads(line[2:])
    check_format(record, "tmmalloc-profile")
    return Profile(text(record["program"]), number(record["pid"]), number(record["rate"]),
                   number(record.get("started", 0)),
                   {name: number(record.get(name, 0))
                    for name in ("peak_bytes", "peak_resident_bytes")})


def parse_symbol(fields: Any) -> tuple[str, list[Symbol]]:
    address, function, file, offset = map(text, fields[:4])
    where = f"{PurePosixPath(file).name}+{offset}" if file else address
    places = fields[4] if fields[4:] and fields[4] else [[function, ""]]
    return address, [Symbol(text(name) or where, file, bool(name), text(source))
                     for name, source in places]


def parse_profile(data: str, warn: Warn) -> Profile:
    lines = [(count, line.strip().replace("\xa0", " "))
             for count, line in enumerate(data.split("\n"), 1) if line.strip()]
    if len(lines) < 3:
        raise BadInput('it is truncated: its last line is not "# end"')
    peak: dict[str, int] = {}
    is_whole = False
    count = lines[1][0]
    try:
        profile = parse_header(lines[1][1])
        if not any(line == "MAPPED_LIBRARIES:" for _, line in lines):
            raise BadInput('it is truncated: its last line is not "# end"')
        for count, line in lines[2:]:
            word, _, rest = line.removeprefix("# ").partition(" ")
            if line.lstrip("\ufeff").startswith(PROFILE_START):
                raise BadInput(f"a second profile starts in line {count}: give each its own file")
            if line.startswith("# ") and word in ("peak", "peak-blocks"):
                peak[word] = number(int(rest))
            elif line.startswith("# symbol "):
                profile.symbols.update([parse_symbol(json.loads(rest))])
            elif match := STACK.fullmatch(line):
                profile.stacks.append(Stack(
                    match[5].split(),
                    {"peak": peak.get("peak", 0), "live": int(match[2]), "total": int(match[4])},
                    {"peak": peak.get("peak-blocks"), "live": int(match[1]),
                     "total": int(match[3])}))
                peak = {}
            elif line == "MAPPED_LIBRARIES:":  # what follows is for pprof
                is_whole = True
            elif not is_whole and not line.startswith("#"):
                raise ValueError("it is not a call stack")
    except DAMAGE as error:
        raise damage(count, error) from None
    if not any(line == "# end" for _, line in lines):
        warn("its list of libraries is cut off, but its stacks are whole")
    return profile


# Files --------------------------------------------------------------------------------------------

def decode(data: bytes) -> str:
    """Both formats start in ASCII, so JSON's way of telling UTF-8, -16 and -32 apart serves."""
    decoded = data.decode(json.detect_encoding(data), errors="replace")
    return re.sub(r"\r+\n?", "\n", decoded).rstrip(" \t\n\0\x1a")


def kind_of(head: bytes) -> str:
    """"profile", "json" or "", by a file's first bytes."""
    start = decode(head).lstrip()
    if start.startswith(PROFILE_START):
        return "profile"
    return "json" if start.startswith(("{", "[")) else ""


def holds_records(path: str) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return bool(kind_of(file.read(HEAD_BYTES)))


def read(path: str, warn: Warn) -> list[Sample] | Profile:
    try:
        with open(path, "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH)  # a running program may be writing it
            except OSError:
                pass
            head = file.read(HEAD_BYTES)
            kind = kind_of(head)
            data = decode(head + file.read() if kind else head)
    except OSError as error:
        raise BadInput(error.strerror) from None
    if kind:
        return parse_profile(data, warn) if kind == "profile" else parse_samples(data, warn)
    if not data:
        raise BadInput("it is empty")
    if PROFILE_START.startswith(data):
        raise BadInput("it is truncated within its first line")
    raise BadInput("it is neither a statistics file nor a heap profile of tmmalloc's")
