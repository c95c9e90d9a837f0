"""The allocators to compare: finding them, and the environment that selects each."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass, field

BASELINE = "glibc"
PEERS = {
    "jemalloc": "libjemalloc.so",
    "mimalloc": "libmimalloc.so",
    "tcmalloc": "libtcmalloc_minimal.so",
}
SPEC = "NAME=LIBRARY[,VARIABLE=VALUE...]"


class Failure(Exception):
    """Something went wrong, and the message tells the user what."""


@dataclass(frozen=True)
class Allocator:
    name: str
    library: str = ""  # an absolute path, or empty to preload nothing
    settings: dict[str, str] = field(default_factory=dict)

    def environment(self, in_front: str = "") -> dict[str, str]:
        """The variables to set. Whatever the user already preloads stays, behind the allocator."""
        preload = " ".join(filter(None, [in_front, self.library, os.environ.get("LD_PRELOAD")]))
        return self.settings | ({"LD_PRELOAD": preload} if preload else {})


def preloadable(library: str) -> str:
    """The absolute path of a library, checked to be one that LD_PRELOAD can carry."""
    path = os.path.abspath(library)
    if not os.path.isfile(path):
        raise Failure(f"no such library: {library}")
    if re.search(r"[ :]", path):
        raise Failure(f"LD_PRELOAD cannot carry a path with a space or a colon: {path}")
    return path


def parse(spec: str) -> Allocator:
    """An allocator from NAME=LIBRARY[,VARIABLE=VALUE...]. An empty LIBRARY is libc's own malloc."""
    match = re.fullmatch(r"([\w.+-]+)=([^,]*)((?:,\w+=.*)?)", spec)
    if not match:
        raise Failure(f"an allocator is written {SPEC}, not {spec!r}")
    name, library, rest = match.groups()
    pairs = (
        setting.partition("=") for setting in re.split(r",(?=\w+=)", rest)[1:]
    )  # a value may hold commas
    return Allocator(
        name, library and preloadable(library), {variable: value for variable, _, value in pairs}
    )


def architecture(path: str) -> bytes:
    """An ELF file's word size, byte order and machine."""
    with open(path, "rb") as file:
        header = file.read(20)
    return header[4:6] + header[18:]


def installed_peers(like: str) -> list[Allocator]:
    """The well-known allocators in the loader's cache that have the architecture of `like`."""
    ldconfig = shutil.which("ldconfig", path=os.environ.get("PATH", "") + ":/sbin:/usr/sbin")
    if not ldconfig:
        return []
    listing = subprocess.run([ldconfig, "-p"], capture_output=True, text=True).stdout
    found = []
    for name, stem in PEERS.items():
        paths = filter(os.path.isfile, re.findall(rf"^\s+{stem}.* => (.+)$", listing, re.M))
        suitable = [path for path in paths if architecture(path) == architecture(like)]
        found += [Allocator(name, path) for path in suitable[:1]]
    return found


def choose(library: str, specs: list[str], with_peers: bool) -> list[Allocator]:
    """The baseline, the peers, tmmalloc, then those the user named. A repeated name replaces."""
    ours = Allocator("tmmalloc", preloadable(library))
    peers = installed_peers(like=library) if with_peers else []
    chosen = [Allocator(BASELINE), *peers, ours, *map(parse, specs)]
    return list({allocator.name: allocator for allocator in chosen}.values())
